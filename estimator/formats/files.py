"""Opens input however it was compressed or encoded, within limits, and writes output atomically."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import stat
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from estimator.errors import DiProberError, InputError

MAX_LINE_BYTES = 2**20
MAX_FILE_BYTES = 16 * 2**30
MAX_DOCUMENT_BYTES = 64 * 2**20
MAX_COMPRESSION_RATIO = 500
MAX_RELAYS = 200_000
STANDARD_INPUT = "-"

_BLOCK_BYTES = 2**20
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open, b"BZh": bz2.open}
_ENCODING_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip, xz or bzip2",
}


class TruncatedError(InputError):
    """A compressed file ends early. The blocks before this error are good."""


def line_blocks(path: str | Path) -> Iterator[bytes]:
    """The file as blocks of whole lines that end in \\n, in UTF-8 if it was in any Unicode encoding."""
    rest = b""
    for block in _as_utf8(_raw_blocks(path), path):
        text = rest + block
        held = b"\r" if text.endswith(b"\r") else b""  # Its \n may open the next block.
        if b"\r" in text:
            text = text.removesuffix(b"\r").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        cut = text.rfind(b"\n") + 1
        rest = text[cut:] + held
        if max(len(rest), text.find(b"\n")) > MAX_LINE_BYTES:
            raise InputError(f"{path} has a line over the limit of 1 MiB. Is it the right file?")
        if cut:
            yield text[:cut]
    if rest:
        yield rest.removesuffix(b"\r") + b"\n"


def decode(data: bytes) -> str:
    """Text that is not UTF-8 is read as Windows-1252, which keeps every digit and fingerprint intact."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def read_document(path: str | Path) -> str:
    """A whole file that is not a list of measurements, and so is small."""
    data = bytearray()
    for block in line_blocks(path):
        data += block
        if len(data) > MAX_DOCUMENT_BYTES:
            raise InputError(f"{path} is over the limit of 64 MiB for this kind of file. Is it the right one?")
    return decode(bytes(data))


def check_relay_count(count: int, source: object) -> None:
    if count > MAX_RELAYS:
        raise InputError(f"{source} has over {MAX_RELAYS:,} relays, which is the limit. Split the input.")


def _raw_blocks(path: str | Path) -> Iterator[bytes]:
    try:
        with contextlib.ExitStack() as stack:
            raw: Any = sys.stdin.buffer if path == STANDARD_INPUT else stack.enter_context(open(path, "rb"))
            counted = _CountingReader(raw)
            stream = io.BufferedReader(counted, _BLOCK_BYTES)
            start = stream.peek(8)
            for magic, opener in _COMPRESSIONS.items():
                if start.startswith(magic):
                    stream = stack.enter_context(opener(stream))
            total = 0
            while block := stream.read1(_BLOCK_BYTES):
                total += len(block)
                if total > min(MAX_FILE_BYTES, max(MAX_DOCUMENT_BYTES, MAX_COMPRESSION_RATIO * counted.count)):
                    raise InputError(
                        f"{path} unpacks to over the limit of 16 GiB, or of {MAX_COMPRESSION_RATIO} times its "
                        "size. If it is the right file, unpack it and split it."
                    )
                yield block
    except EOFError:
        raise TruncatedError(f"{path} is compressed and cut short. Copy it again.") from None
    except (OSError, lzma.LZMAError, zlib.error) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"Cannot read {path}: {reason}. Check the path and its permissions.") from None
        raise InputError(f"{path} is compressed and damaged ({error}). Copy it again.") from None


class _CountingReader(io.RawIOBase):
    def __init__(self, source: IO[bytes]) -> None:
        self._source = source
        self.count = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._source.read(len(buffer))
        buffer[: len(data)] = data
        self.count += len(data)
        return len(data)


def _as_utf8(blocks: Iterator[bytes], path: str | Path) -> Iterator[bytes]:
    first = next(blocks, b"")
    for magic, advice in _OTHER_FORMATS.items():
        if first.startswith(magic):
            raise InputError(f"{path} is {advice}.")
    encoding = _unicode_encoding(first)
    if encoding is None or encoding == "utf-8-sig":
        yield first.removeprefix(codecs.BOM_UTF8)
        yield from blocks
        return
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    yield decoder.decode(first).encode()
    for block in blocks:
        yield decoder.decode(block).encode()


def _unicode_encoding(start: bytes) -> str | None:
    for mark, encoding in _ENCODING_MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:16:2], start[1:16:2]
    if odd and not any(odd) and all(even):
        return "utf-16-le"
    if odd and not any(even) and all(odd):
        return "utf-16-be"
    return None


def write_atomically(path: Path, content: str | bytes) -> None:
    """Readers see the old file or the whole new one, whatever happens to this process or the disk."""
    data = content.encode() if isinstance(content, str) else content
    try:
        if path.exists() and not stat.S_ISREG(path.stat().st_mode):  # A pipe or a device cannot be replaced.
            path.write_bytes(data)
            return
        path = path.resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
        try:
            with open(temporary, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise DiProberError(f"Cannot write {path}: {error.strerror}. Fix that, or choose another place.") from None
