"""Reads what a user names: a file, a folder, a tar archive or standard input, however it is compressed or encoded.

Every file becomes a `Source`, which is a stream of blocks of whole lines in UTF-8. Nothing is unpacked to the disk, and
a log of any size takes little memory. Limits on the size of a line and of what a file unpacks to stop a wrong or
hostile file early.
"""

import contextlib
import io
import logging
import os
import re
import sys
import tarfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from estimator.errors import InputError
from estimator.progress import Progress

logger = logging.getLogger(__name__)

STANDARD_INPUT = "-"
MAX_LINE_BYTES = 2**20
MAX_DOCUMENT_BYTES = 64 * 2**20
MAX_COMPRESSION_RATIO = 500
MAX_RELAYS = 200_000

_BLOCK_BYTES = 2**20
# Where several fit, the first is taken.
_ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252", "utf_16_le", "utf_16_be"]
# A sample must not end within a character. In all of those, one ends at an ASCII byte whose place is a multiple of 4.
_WHOLE_CHARACTERS = re.compile(rb"(?:(?:.{4})*(?<=[\0-\x7f]))?", re.DOTALL)
_WORKBOOKS = {
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
}


class TruncatedError(InputError):
    """A compressed file ends early. The blocks before this error are good."""


@dataclass(frozen=True)
class Source:
    """A file, or one that an archive holds. It can be read once."""

    name: str
    blocks: Iterator[bytes]
    """Whole lines that end in \\n, in UTF-8."""
    is_in_archive: bool = False

    def text(self) -> str:
        """For a file that is not a list of measurements, and so is small."""
        data = bytearray()
        for block in self.blocks:
            data += block
            if len(data) > MAX_DOCUMENT_BYTES:
                raise InputError(f"{self.name} is over the limit of 64 MiB for this kind of file. Is it the right one?")
        return data.decode()


def read_document(path: str | Path) -> str:
    """The text of a single small file, which may be all that an archive holds."""
    text = ""
    for number, source in enumerate(sources_in(path)):
        if number:
            raise InputError(f"{path} is an archive of several files. Unpack it, and give the one that is needed.")
        text = source.text()
    return text


def sources_in(path: str | Path, progress: Progress | None = None) -> Iterator[Source]:
    """The file itself or, if it is a tar archive, each visible file in it."""
    if path == STANDARD_INPUT and sys.stdin is None:
        raise InputError("Standard input is closed. Pipe the data in, or name a file.")
    with _explaining_errors(path), contextlib.ExitStack() as stack:
        file = sys.stdin.buffer if path == STANDARD_INPUT else stack.enter_context(open(path, "rb"))
        unpacked = _Unpacked(file, str(path), progress)
        if unpacked.stream.peek()[257:262] == b"ustar":
            yield from _members(unpacked)
        else:
            yield Source(str(path), _line_blocks(unpacked))


def _members(unpacked: "_Unpacked") -> Iterator[Source]:
    try:
        with tarfile.open(fileobj=unpacked.stream, mode="r|") as archive:
            for member in archive:
                is_hidden = any(part.startswith(".") and part != ".." for part in Path(member.name).parts)
                if member.isfile() and not is_hidden:
                    inner = _Unpacked(archive.extractfile(member), f"{unpacked.name}/{member.name}")
                    yield Source(inner.name, _line_blocks(inner), is_in_archive=True)
            if unpacked.size < archive.offset + tarfile.BLOCKSIZE:  # tarfile takes a cut between two files for the end.
                raise tarfile.ReadError("its end is missing")
    except tarfile.TarError:
        unpacked.check_whole()
        raise


def _line_blocks(unpacked: "_Unpacked") -> Iterator[bytes]:
    with _explaining_errors(unpacked.name):
        start = unpacked.stream.peek()
        for magic, advice in _WORKBOOKS.items():
            if start.startswith(magic):
                raise InputError(f"{unpacked.name} is {advice}.")
        text = io.TextIOWrapper(unpacked.stream, _encoding_of(start), errors="replace")
        while block := text.read(_BLOCK_BYTES) + (rest := text.readline(MAX_LINE_BYTES)):
            if len(rest) == MAX_LINE_BYTES:
                raise InputError(f"{unpacked.name} has a line over the limit of 1 MiB. Is it the right file?")
            if not block.endswith("\n"):
                # Half a line could pass for a whole one with a shorter number.
                block = block[: block.rfind("\n") + 1] if unpacked.is_cut else block + "\n"
            yield block.removeprefix("\ufeff").encode()
        unpacked.check_whole()


def _encoding_of(start: bytes) -> str:
    from charset_normalizer import from_bytes

    sample = _WHOLE_CHARACTERS.findall(start)[0] if len(start) >= io.DEFAULT_BUFFER_SIZE else start
    fitting = {match.encoding for match in from_bytes(sample, cp_isolation=_ENCODINGS, threshold=1)}
    return min(fitting & {*_ENCODINGS}, key=_ENCODINGS.index, default="utf_8")


class _Counted(io.RawIOBase):
    """Counts a file's bytes as they are read. It has no name, so that xopen goes by the content alone."""

    def __init__(self, file: Any, progress: Progress | None) -> None:
        self._file = file
        self._progress = progress
        self.size = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count: int = self._file.readinto(buffer)
        self.size += count
        if self._progress:
            self._progress.done += count
        return count


class _Unpacked(io.RawIOBase):
    """A file's bytes once any compression is undone. They are read from `stream`, which ends early if it `is_cut`."""

    def __init__(self, file: Any, name: str, progress: Progress | None = None) -> None:
        from xopen import xopen

        self.name = name
        self.size = 0
        self.is_cut = False
        self._packed = _Counted(file, progress)
        self._file: Any = xopen(io.BufferedReader(self._packed, _BLOCK_BYTES), "rb", threads=0)
        self.stream = io.BufferedReader(self, _BLOCK_BYTES)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = 0
        try:
            # A decompressor drops the piece in which it meets a cut, so the pieces are small.
            while not self.is_cut and (piece := self._file.read1(min(len(buffer) - count, io.DEFAULT_BUFFER_SIZE))):
                buffer[count : count + len(piece)] = piece
                count += len(piece)
        except EOFError:
            self.is_cut = True
        self.size += count
        if self.size > max(MAX_DOCUMENT_BYTES, MAX_COMPRESSION_RATIO * self._packed.size):
            raise InputError(
                f"{self.name} unpacks to over the limit of {MAX_COMPRESSION_RATIO} times its size. "
                "If it is the right file, unpack it first."
            )
        return count

    def check_whole(self) -> None:
        if self.is_cut:
            raise TruncatedError(f"{self.name} is compressed and cut short. Copy it again.")


@contextlib.contextmanager
def _explaining_errors(name: object) -> Iterator[None]:
    try:
        yield
    except (InputError, ImportError, MemoryError):
        raise
    except tarfile.TarError as error:
        raise InputError(f"{name} is in a damaged or cut archive ({error}). Copy it again.") from None
    except Exception as error:  # Each of xopen's decompressors has errors of its own.
        if reason := getattr(error, "strerror", None):
            raise InputError(f"Cannot read {name}: {reason}. Check the path and its permissions.") from None
        raise InputError(f"{name} is compressed and damaged ({error}). Copy it again.") from None


def files_under(path: str | Path) -> list[Path]:
    """A folder's files, by name, through links and without hidden ones. Anything else stands for itself."""
    if path == STANDARD_INPUT or not Path(path).is_dir():
        return [Path(path)]

    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}. Check its permissions.")

    found, seen = [], {os.path.realpath(path)}
    for folder, folders, names in os.walk(path, onerror=refuse, followlinks=True):
        real = {os.path.realpath(Path(folder, name)): name for name in folders if name[0] != "."}
        folders[:] = [name for place, name in real.items() if place not in seen]
        seen.update(real)
        found += [Path(folder, name) for name in names if name[0] != "."]
    return sorted(file for file in found if file.is_file() or not file.exists())


def check_relay_count(count: int, source: object) -> None:
    if count > MAX_RELAYS:
        raise InputError(f"{source} has over {MAX_RELAYS:,} relays, which is the limit. Split the input.")


class BadRows:
    """Warns of each bad row by file and line or, if strict, stops at the first."""

    # A file of nothing but bad rows is the wrong file, and its warnings would bury that.
    MAX_BAD_ROWS = 10_000

    def __init__(self, strict: bool = False, quiet: bool = False) -> None:
        self.is_strict, self._quiet = strict, quiet
        self.count = 0

    def report(self, path: object, line: int, cause: object) -> None:
        message = f"{path}, line {line}: {cause}"
        if self.is_strict:
            raise InputError(f"{message}. Correct or remove that line.")
        self.count += 1
        if self.count > self.MAX_BAD_ROWS:
            raise InputError(f"{message}. That makes over {self.MAX_BAD_ROWS:,} bad rows; correct the input.")
        if not self._quiet:
            logger.warning("%s; line skipped", message)
