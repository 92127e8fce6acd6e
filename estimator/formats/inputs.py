"""Loads any mix of logs, pairs tables and sbws results from files, folders and standard input."""

import logging
import math
import os
import re
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

from estimator.errors import InputError
from estimator.formats.consensus import consensuses_in
from estimator.formats.consensus_archive import ConsensusArchive
from estimator.formats.files import Source, decode, sources_in
from estimator.formats.log_reader import read_log
from estimator.formats.measurements import Collector, Measurements
from estimator.formats.pairs_table import PAIR_COLUMNS, read_pairs_table
from estimator.formats.plausibility import checked
from estimator.formats.problems import Problems
from estimator.formats.sbws_results import is_sbws_results, read_sbws_results
from estimator.formats.sources import files_under
from estimator.formats.table import NoHeaderError, has_header
from estimator.formats.times import format_time
from estimator.formats.unpacking import TruncatedError
from estimator.progress import Progress

logger = logging.getLogger(__name__)

MAX_TABLE_BYTES = 2**30
_DATA_SUFFIXES = {".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".txt", ".tar", ".tgz", ".txz", ".tbz2"}
_OUR_OTHER_FILES = re.compile(r"truth\.csv|estimates\.csv|.*\.(v3bw|html|toml|lock)")
_PACKED_SUFFIXES = {".gz", ".xz", ".bz2"}


def load_measurements(
    inputs: Iterable[str | Path],
    *,
    consensus: Iterable[str | Path] = (),
    since: float = -math.inf,
    until: float = math.inf,
    strict: bool = False,
) -> Measurements:
    if since >= until:
        raise InputError("--since must be earlier than --until.")
    collector, problems = Collector(since, until), Problems(strict)
    files = {given: files_under(given) for given in inputs}
    documents = [file for given in consensus for file in files_under(given)]
    passed_over: list[str] = []
    with Progress("Reading", sum(map(_size, chain(documents, *files.values())))) as progress:
        sources = (source for path in documents for source in sources_in(path, progress))
        archive = ConsensusArchive(document for source in sources for document in consensuses_in(source))
        for given, path in ((given, path) for given, paths in files.items() for path in paths):
            in_folder = path != Path(given)
            if in_folder and not _is_data(path.name):
                passed_over.append(str(path))
                continue
            try:
                for source in sources_in(path if in_folder else given, progress):
                    if not _read_if_data(source, in_folder or source.is_in_archive, collector, problems, archive):
                        passed_over.append(source.name)
            except TruncatedError as error:
                if strict:
                    raise
                logger.warning("%s What came before the cut is used", error)
        measurements = checked(collector.finish(), time.time(), strict)
    _say_what_was_passed_over(passed_over)
    if not archive or not len(measurements.pairs):
        return measurements
    newest = float(measurements.pairs.time.max())
    if (listed := archive.relays_at(newest)) is None:
        logger.warning("No --consensus document was in force at the newest pair, of %s", format_time(newest))
    return replace(measurements, listed=listed)


def kind_of_measurements(start: bytes) -> str:
    """What a file that begins so is, in words, or nothing if it holds no measurements."""
    if is_sbws_results(start):
        return "a file of sbws's results"
    if _is_log(start):
        return "a log"
    return "a pairs table" if has_header(decode(start), PAIR_COLUMNS) else ""


def _size(path: Path) -> int:
    return os.path.getsize(path) if os.path.isfile(path) else 0


def _is_log(start: bytes) -> bool:
    return b'"epoch":' in start or start.lstrip(b"\0 \t\n").startswith(b'{"v')


def _is_data(name: str) -> bool:
    path = Path(name)
    inner = Path(path.stem) if path.suffix.lower() in _PACKED_SUFFIXES else path
    return inner.suffix.lower() in _DATA_SUFFIXES or inner.suffix[1:].isdigit()


def _say_what_was_passed_over(names: list[str]) -> None:
    if unknown := [name for name in names if not _OUR_OTHER_FILES.fullmatch(Path(name).name)]:
        more = f" and {len(unknown) - 3} more" if len(unknown) > 3 else ""
        logger.warning("Passed over, as no logs or tables by name or content: %s%s", ", ".join(unknown[:3]), more)


def _read_if_data(
    source: Source, is_optional: bool, into: Collector, problems: Problems, archive: ConsensusArchive
) -> bool:
    """A file that was named must be read. One that was only found may be something else."""
    if source.is_in_archive and not _is_data(source.name):
        return False
    start = next(source.blocks, b"")
    blocks = chain([start], source.blocks)
    try:
        if is_sbws_results(start[:65536]):
            read_sbws_results(blocks, source.name, into, problems)
        elif _is_log(start[:65536]):
            read_log(blocks, source.name, into, problems)
        elif (text := _whole_table(blocks, source.name)).strip():
            read_pairs_table(text, source.name, into, problems, archive)
    except NoHeaderError as error:
        if not (is_optional and error.unrelated):
            raise
        return False
    return True


def _whole_table(blocks: Iterator[bytes], path: object) -> str:
    data = bytearray()
    for block in blocks:
        data += block
        if len(data) > MAX_TABLE_BYTES:
            raise InputError(f"{path} is over the limit of 1 GiB for one table. Split it into several files.")
        if len(data) > 2**22 and b"m1" not in data[: 2**22].lower():
            break  # No header is coming, and the table reader will say so.
    return decode(bytes(data))
