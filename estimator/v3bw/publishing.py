"""Puts a bandwidth file where an authority reads it, unless the one there is better."""

import logging
import os
import re
from pathlib import Path

from estimator.errors import DiProberError, InputError
from estimator.files.reading import BadRows
from estimator.files.times import format_time
from estimator.files.writing import remove_temporary_files, write_atomically
from estimator.v3bw.eligibility import MAX_AGE, MIN_PERCENT_ELIGIBLE
from estimator.v3bw.reader import BandwidthFile, parse_bandwidth_file, read_bandwidth_file

logger = logging.getLogger(__name__)

LATEST = "latest.v3bw"
MERGED = "merged.v3bw"
"""With several hosts, the file that is made from all their logs."""
DATED_NAME = "{}.v3bw"


class StaleDataError(DiProberError):
    pass


def check_replacement(text: str, path: Path | None, now: float, knows_the_network: bool = False) -> None:
    """Raise StaleDataError if `text` should not take the place of the file at `path`.

    Only a scanner `knows_the_network` well enough to say that it has shrunk.
    """
    ours = parse_bandwidth_file(text, "the new file", BadRows())
    is_stale = now - ours.timestamp > MAX_AGE
    if path and (theirs := file_at(path)):
        is_good = 0 <= now - theirs.timestamp <= MAX_AGE
        if (is_stale and theirs.timestamp != ours.timestamp) or (
            is_good and ours.timestamp < theirs.timestamp and theirs.voted
        ):
            raise StaleDataError(
                f"The newest measurement, of {format_time(ours.timestamp)}, is too stale to replace {path}, which was "
                "left as it is. Check that the scanner runs, or write to another file."
            )
        if is_good and theirs.voted and not ours.voted:
            raise StaleDataError(f"Under 60% of the relays are measured, so {path} was left as it is, still valid.")
        if is_good and theirs.voted and theirs.software != ours.software and ours.is_in_first_pass:
            raise StaleDataError(f"The first pass is not over, so {path} was left as it is, still valid.")
        if (
            not knows_the_network
            and 100 * len(ours.voted) < MIN_PERCENT_ELIGIBLE * len(theirs.voted)
            and (is_good or is_stale)
        ):
            raise StaleDataError(
                f"{path} has votes for {len(theirs.voted)} relays, and the new file for only {len(ours.voted)}, so it "
                "was left as it is. Give all the input, or write to another file."
            )


def publish(text: str, folder: Path, now: float, file_name: str = DATED_NAME) -> None:
    """Write a dated file and point latest.v3bw at it, as sbws does."""
    check_replacement(text, folder / LATEST, now, knows_the_network=True)
    name = file_name.replace("{}", _stamp(now))
    link = folder / f".{LATEST}.tmp"
    try:
        # The authority runs as another user, and must be able to read it whatever our umask.
        if not folder.exists():
            folder.mkdir(parents=True)
            folder.chmod(0o755)
        write_atomically(folder / name, text, 0o644)
        if name != LATEST:
            link.unlink(missing_ok=True)
            link.symlink_to(name)
            os.replace(link, folder / LATEST)
    except OSError as error:
        raise DiProberError(f"Cannot update {folder / LATEST}: {error.strerror}. Check its folder's owner.") from None


def remove_expired(folder: Path, now: float, keep_seconds: float, file_name: str = DATED_NAME) -> None:
    """Deletes the dated files past `keep_seconds`, except the one that the authority reads."""
    is_dated = re.compile(re.escape(file_name).replace(r"\{\}", r"\d{8}_\d{6}")).fullmatch
    oldest, in_use = file_name.replace("{}", _stamp(now - keep_seconds)), (folder / LATEST).resolve().name
    try:
        remove_temporary_files(folder, is_dated)
        for old in folder.glob("*"):
            if is_dated(old.name) and old.name < oldest and old.name != in_use:
                old.unlink()
    except OSError as error:
        logger.error("Cannot delete the old files in %s: %s. Check the folder's owner", folder, error.strerror)


def file_at(path: Path) -> BandwidthFile | None:
    try:
        return read_bandwidth_file(path, BadRows(quiet=True)) if path.is_file() else None
    except (InputError, OSError):
        return None


def _stamp(time: float) -> str:
    return re.sub("[-:]", "", format_time(max(time, 0))).replace("T", "_")
