"""Writes files so that a crash loses nothing, and keeps two scanners out of one folder.

A file is written beside its place and then renamed. A folder's lock is the kernel's, which frees it however its holder
dies.
"""

import contextlib
import fcntl
import os
import stat
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from estimator.errors import DiProberError, InputError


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


# Locks

_NAME = ".lock"
# The file has the holder's number and then its note. Both are written over in place, which a full disk allows.
_NUMBER_BYTES, _NOTE_BYTES = 20, 1000


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[Callable[[str], None]]:
    """Yields a function that leaves a note for `holders_note`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / _NAME, os.O_RDWR | os.O_CREAT, 0o644)
    except OSError as error:
        raise InputError(f"Cannot use the folder {folder}: {error.strerror}. Choose another.") from None
    try:
        # `is_locked` holds the lock for an instant, which must not turn a starting scanner away.
        if not takes(descriptor, fcntl.LOCK_EX):
            time.sleep(0.1)
        if not takes(descriptor, fcntl.LOCK_EX):
            holder = os.read(descriptor, _NUMBER_BYTES).decode(errors="replace").strip()
            raise InputError(f"Another DiProber (process {holder}) is using {folder}. Stop it, or use another folder.")

        def note(text: str) -> None:
            number = f"{os.getpid():<{_NUMBER_BYTES - 1}}\n".encode()
            with contextlib.suppress(OSError):  # A disk that was full from the start may refuse even this.
                os.pwrite(descriptor, number + text.encode(errors="replace")[:_NOTE_BYTES].ljust(_NOTE_BYTES), 0)

        note("")
        yield note
    finally:
        os.close(descriptor)


def is_locked(folder: Path) -> bool:
    return is_held(folder / _NAME)


def holders_note(folder: Path) -> str:
    with contextlib.suppress(OSError):
        return (folder / _NAME).read_bytes()[_NUMBER_BYTES:].decode(errors="replace").strip() * is_locked(folder)
    return ""


def is_held(path: Path) -> bool:
    """Whether anyone has an exclusive lock on that file or folder."""
    with contextlib.suppress(OSError), opened(path) as descriptor:
        return not takes(descriptor, fcntl.LOCK_SH)
    return False


@contextlib.contextmanager
def opened(path: Path) -> Iterator[int]:
    """A descriptor for a lock, which ends with the block."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def takes(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
