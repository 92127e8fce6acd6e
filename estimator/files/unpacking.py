"""Undoes compression and tar archives as a stream, within limits. Nothing is ever unpacked to the disk."""

import bz2
import contextlib
import gzip
import io
import lzma
import sys
import tarfile
import zlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import IO, Any

from estimator.errors import InputError
from estimator.support.progress import Progress

MAX_FILE_BYTES = 16 * 2**30
MAX_DOCUMENT_BYTES = 64 * 2**20
MAX_COMPRESSION_RATIO = 500
STANDARD_INPUT = "-"

_BLOCK_BYTES = 2**20
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open, b"BZh": bz2.open}


class TruncatedError(InputError):
    """A compressed file ends early. The blocks before this error are good."""


def unpacked(path: str | Path, progress: Progress | None = None) -> Iterator[tuple[str, Iterator[bytes]]]:
    """The name and the bytes of the file itself or, if it is a tar archive, of each visible file in it."""
    raw = _raw_blocks(path, progress=progress)
    start = b""
    with contextlib.suppress(StopIteration):
        while len(start) < tarfile.BLOCKSIZE:
            try:
                start += next(raw)
            except TruncatedError as error:
                raw = _raising(error)
                break
    blocks = chain([start], raw)
    if start[257:262] != b"ustar":
        yield str(path), blocks
        return
    reader = _BlockReader(blocks)
    with _archive_errors(path), tarfile.open(fileobj=reader, mode="r|", bufsize=_BLOCK_BYTES) as archive:
        for member in archive:
            is_hidden = any(part.startswith(".") and part != ".." for part in Path(member.name).parts)
            if member.isfile() and not is_hidden:
                name = f"{path}/{member.name}"
                yield name, _member_blocks(name, archive.extractfile(member))
        if reader.count < archive.offset + tarfile.BLOCKSIZE:  # tarfile takes a cut between two files for the end.
            raise tarfile.ReadError("its end is missing")


def _raising(error: Exception) -> Iterator[bytes]:
    yield from ()
    raise error


@contextlib.contextmanager
def _archive_errors(path: object) -> Iterator[None]:
    try:
        yield
    except tarfile.TarError as error:
        raise InputError(f"{path} is in a damaged or cut archive ({error}). Copy it again.") from None


def _member_blocks(name: str, file: Any) -> Iterator[bytes]:
    with _archive_errors(name):
        yield from _raw_blocks(name, file)


def _raw_blocks(path: str | Path, raw: Any = None, progress: Progress | None = None) -> Iterator[bytes]:
    if path == STANDARD_INPUT and sys.stdin is None:
        raise InputError("Standard input is closed. Pipe the data in, or name a file.")
    try:
        with contextlib.ExitStack() as stack:
            raw = raw or (sys.stdin.buffer if path == STANDARD_INPUT else stack.enter_context(open(path, "rb")))
            counted = _CountingReader(raw, progress)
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
    def __init__(self, source: IO[bytes], progress: Progress | None) -> None:
        self._source, self._progress = source, progress
        self.count = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._source.read(len(buffer))
        buffer[: len(data)] = data
        self.count += len(data)
        if self._progress:
            self._progress.done += len(data)
        return len(data)


class _BlockReader(io.RawIOBase):
    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self.count = blocks, 0

    def read(self, size: int = -1) -> bytes:
        """tarfile takes blocks of any size from a stream."""
        block = next(self._blocks, b"")
        self.count += len(block)
        return block
