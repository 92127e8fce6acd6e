"""Appends to the log, one file a day, and compresses and expires old files."""

import contextlib
import gzip
import logging
import os
import re
import threading
from collections import deque
from collections.abc import Iterable
from itertools import islice, takewhile
from pathlib import Path

import msgspec

from estimator.errors import DiProberError
from estimator.files.times import format_time
from estimator.files.writing import remove_temporary_files, write_atomically
from estimator.log.record import Record

logger = logging.getLogger(__name__)

_LOG_NAME = re.compile(r"\d{4}-\d\d-\d\d\.jsonl(\.gz)?")
_MAX_WAITING, _MOST_AT_ONCE = 200_000, 1000


def is_log_name(name: str) -> bool:
    return bool(_LOG_NAME.fullmatch(name))


def log_files(folder: Path) -> list[Path]:
    """The files that a LogWriter made in `folder`, oldest first."""
    return sorted(path for path in folder.glob("*.jsonl*") if is_log_name(path.name))


def recent_log_files(folder: Path, now: float) -> list[Path]:
    """The log's files, without those that a wrong clock dated ahead, unless there are no others."""
    files = log_files(folder)
    sound = [path for path in files if path.name[:10] <= day_of(now + 2 * 86400)] or files
    for path in files[len(sound) :]:
        logger.warning("%s is dated ahead of the clock, and is left out. Check the clock, or remove the file", path)
    return sound


def day_of(seconds: float) -> str:
    return format_time(max(seconds, 0))[:10]


class Backlog:
    """The records that wait in memory for room on the disk. It can pass from one LogWriter to the next."""

    def __init__(self) -> None:
        self.batches: deque[tuple[str, bytes]] = deque(maxlen=_MAX_WAITING)
        """What each call to `append` brought: its day, and its lines."""
        self.fault: str | None = None
        self.folder = Path()

    def records(self) -> list[Record]:
        return msgspec.json.Decoder(Record).decode_lines(b"".join(lines for _, lines in self.batches))

    def check(self) -> None:
        """Raises DiProberError if any record still waits."""
        if unwritten := sum(lines.count(b"\n") for _, lines in self.batches):
            raise DiProberError(f"{unwritten} records could not be written to {self.folder}: {self.fault}.")


class LogWriter:
    """Safe for threads. Records that a full disk refuses wait in memory and go out with the next ones."""

    def __init__(self, folder: Path, durable: bool = True, backlog: Backlog | None = None) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DiProberError(f"Cannot make {folder}: {error.strerror}. Choose another folder.") from None
        self.folder = folder
        self._durable = durable
        self.backlog = backlog or Backlog()
        self.backlog.folder = folder
        self._waiting = self.backlog.batches
        self._lock = threading.Lock()

    @property
    def fault(self) -> str | None:
        """Why the last write failed, if it did."""
        return self.backlog.fault

    def append(self, records: Iterable[Record]) -> None:
        with self._lock:
            if batch := list(records):
                self._waiting.append((day_of(batch[-1].time), msgspec.json.Encoder().encode_lines(batch)))
            while self._waiting and self._write_oldest():
                pass

    def close(self) -> None:
        self.append([])
        self.backlog.check()

    def _write_oldest(self) -> bool:
        """While the disk is full, a try costs the same however much is waiting."""
        day, oldest = self._waiting[0][0], islice(self._waiting, 1 if self.fault else _MOST_AT_ONCE)
        parts = [lines for _, lines in takewhile(lambda each: each[0] == day, oldest)]
        path = self.folder / f"{day}.jsonl"
        try:
            self._write(path, b"".join(parts))
        except OSError as error:
            if self.fault is None:
                logger.error("Cannot write %s: %s. Records wait in memory until that is fixed", path, error.strerror)
            self.backlog.fault = error.strerror
            return False
        for _ in parts:
            self._waiting.popleft()
        self.backlog.fault = None
        return True

    def _write(self, path: Path, data: bytes) -> None:
        with open(path, "a+b", buffering=0) as file:
            size = file.seek(0, os.SEEK_END)
            if size and os.pread(file.fileno(), 1, size - 1) != b"\n":
                data = b"\n" + data  # A torn line must not take the next one with it.
            try:
                written = 0
                while written < len(data):
                    written += file.write(data[written:])
                if self._durable:
                    os.fsync(file.fileno())
            except OSError:
                with contextlib.suppress(OSError):
                    file.truncate(size)
                raise

    def tidy(self, now: float, keep_seconds: float) -> bool:
        """Compress the days before yesterday, and delete those past `keep_seconds`. Returns whether it deleted any."""
        with self._lock:
            remove_temporary_files(self.folder, is_log_name)
            files = log_files(self.folder)
            days = sorted({path.name[:10] for path in files})
            # Counting days as well as dates keeps a clock that jumped ahead from wiping the log.
            recent = days[-int(keep_seconds // 86400) - 1 :]
            expired = {day for day in days if day < day_of(now - keep_seconds) and day not in recent}
            for path in files:
                if path.name[:10] in expired:
                    path.unlink(missing_ok=True)
                elif path.name[:10] < day_of(now - 86400) and path.suffix == ".jsonl":
                    _compress(path)
            return bool(expired)


def _compress(path: Path) -> None:
    packed = path.with_name(path.name + ".gz")
    try:
        earlier = packed.read_bytes() if packed.exists() else b""
        write_atomically(packed, earlier + gzip.compress(path.read_bytes() + b"\n", 6))
        path.unlink()
    except (OSError, DiProberError) as error:
        logger.error("%s stays uncompressed. %s", path, error)
