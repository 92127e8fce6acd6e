"""Puts a bandwidth file where an authority reads it, unless the one there is better."""

import logging
import os
import re
from pathlib import Path

from estimator.errors import DiProberError
from estimator.formats.bandwidth_file import MAX_AGE
from estimator.formats.files import write_atomically
from estimator.formats.times import format_time

logger = logging.getLogger(__name__)

LATEST = "latest.v3bw"
_ARCHIVED_NAME = re.compile(r"\d{8}_\d{6}\.v3bw")


class StaleDataError(DiProberError):
    pass


def timestamp_of(path: Path) -> int | None:
    try:
        with open(path, "rb") as file:
            return int(file.readline(20)) if path.is_file() else None
    except (OSError, ValueError):
        return None


def check_replacement(text: str, path: Path | None, now: float) -> None:
    """Raise StaleDataError if `text` should not take the place of the file at `path`."""
    ours = int(text.partition("\n")[0])
    is_stale = now - ours > MAX_AGE
    if path and path.is_file() and path.stat().st_size:
        theirs = timestamp_of(path)
        is_good = theirs is not None and 0 <= now - theirs <= MAX_AGE
        if (is_stale and theirs != ours) or (is_good and ours < (theirs or 0)):
            raise StaleDataError(
                f"The newest measurement, of {format_time(ours)}, is too stale to replace {path}, which was "
                "left as it is. Check that the scanner runs, or write to another file."
            )
        if is_good and "under_min_report=1" in text and b"under_min_report=1" not in path.read_bytes():
            raise StaleDataError(f"Under 60% of the relays are measured, so {path} was left as it is, still valid.")
    if is_stale:
        logger.warning("The newest measurement is over 3 days old, so authorities will ignore this file")


def publish(text: str, folder: Path, now: float, keep_seconds: float) -> None:
    """Write a dated file and point latest.v3bw at it, as sbws does; delete dated files past `keep_seconds`."""
    check_replacement(text, folder / LATEST, now)
    name = _archived_name(now)
    write_atomically(folder / name, text)
    link = folder / f".{LATEST}.tmp"
    try:
        link.unlink(missing_ok=True)
        link.symlink_to(name)
        os.replace(link, folder / LATEST)
        for old in folder.iterdir():
            if _ARCHIVED_NAME.fullmatch(old.name) and old.name < _archived_name(now - keep_seconds):
                old.unlink()
    except OSError as error:
        raise DiProberError(f"Cannot update {folder / LATEST}: {error.strerror}.") from None


def _archived_name(time: float) -> str:
    return re.sub("[-:]", "", format_time(max(time, 0))).replace("T", "_") + ".v3bw"
