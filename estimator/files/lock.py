"""Keeps two scanners out of one folder. The kernel frees the lock however its holder dies."""

import contextlib
import fcntl
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from estimator.errors import InputError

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
