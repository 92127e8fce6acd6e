"""Reads input however it was packed or encoded, within limits, and writes output atomically."""

import codecs
import os
import stat
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from estimator.errors import DiProberError, InputError
from estimator.files.unpacking import MAX_DOCUMENT_BYTES, unpacked
from estimator.support.progress import Progress

MAX_LINE_BYTES = 2**20
MAX_RELAYS = 200_000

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


@dataclass(frozen=True)
class Source:
    """A file, or one that an archive holds. It can be read once."""

    name: str
    blocks: Iterator[bytes]
    """Whole lines that end in \\n, in UTF-8 if the file was in any Unicode encoding."""
    is_in_archive: bool = False

    def text(self) -> str:
        """For a file that is not a list of measurements, and so is small."""
        data = bytearray()
        for block in self.blocks:
            data += block
            if len(data) > MAX_DOCUMENT_BYTES:
                raise InputError(f"{self.name} is over the limit of 64 MiB for this kind of file. Is it the right one?")
        return decode(bytes(data))


def sources_in(path: str | Path, progress: Progress | None = None) -> Iterator[Source]:
    """The file itself or, if it is a tar archive, each visible file in it."""
    for name, blocks in unpacked(path, progress):
        yield Source(name, _lines(blocks, name), is_in_archive=name != str(path))


def line_blocks(path: str | Path) -> Iterator[bytes]:
    """The blocks of a single file, which may be all that an archive holds."""
    for number, source in enumerate(sources_in(path)):
        if number:
            raise InputError(
                f"{path} is an archive of several files, where one is needed. Unpack it, and give that one."
            )
        yield from source.blocks


def read_document(path: str | Path) -> str:
    return Source(str(path), line_blocks(path)).text()


def _lines(blocks: Iterator[bytes], path: str | Path) -> Iterator[bytes]:
    rest = b""
    for block in _as_utf8(blocks, path):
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


def check_relay_count(count: int, source: object) -> None:
    if count > MAX_RELAYS:
        raise InputError(f"{source} has over {MAX_RELAYS:,} relays, which is the limit. Split the input.")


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


def remove_temporary_files(folder: Path, is_ours: Callable[[str], object]) -> None:
    """Those that `write_atomically` left for such names when it was killed. Call it only while none is written."""
    for path in folder.glob(".*.tmp"):
        if is_ours(path.name[1:].rsplit(".", 2)[0]):
            path.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes, mode: int | None = None) -> None:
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
                if mode:
                    os.fchmod(file.fileno(), mode)
                os.fsync(file.fileno())
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise DiProberError(f"Cannot write {path}: {error.strerror}. Fix that, or choose another place.") from None
