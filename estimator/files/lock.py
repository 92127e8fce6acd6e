"""Keeps two scanners out of one folder. The kernel frees the lock however its holder dies."""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from pathlib import Path

from estimator.errors import InputError

_NAME = ".lock"


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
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
            holder = os.read(descriptor, 20).decode(errors="replace").strip()
            raise InputError(f"Another DiProber (process {holder}) is using {folder}. Stop it, or use another folder.")
        with contextlib.suppress(OSError):  # The number is a courtesy, which a full disk may refuse.
            os.write(descriptor, f"{os.getpid():<19}\n".encode())
        yield
    finally:
        os.close(descriptor)


def is_locked(folder: Path) -> bool:
    return is_held(folder / _NAME)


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
