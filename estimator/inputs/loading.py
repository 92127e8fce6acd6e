"""Loads any mix of logs, pairs tables, sbws results and extra-info descriptors, from files, folders or a pipe.

A file's kind is known by its content. One that the user named must be read, whereas one that was only found in a folder
may be something else, and is passed over. A scanner reads its own log a day at a time, which bounds its memory.
"""

import logging
import math
import os
import re
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, groupby
from pathlib import Path
from typing import Any, NoReturn

import msgspec
import numpy as np

from estimator.dirspec.consensus import consensuses_in
from estimator.dirspec.consensus_archive import ConsensusArchive
from estimator.dirspec.extra_info import TrafficReport, is_extra_info, traffic_reports, with_reports
from estimator.errors import InputError
from estimator.files.reading import BadRows, Source, TruncatedError, files_under, sources_in
from estimator.files.tables import NoHeaderError, has_header
from estimator.files.times import format_time
from estimator.inputs.pairs_table import PAIR_COLUMNS, read_frame, read_pairs_table
from estimator.inputs.plausibility import checked
from estimator.inputs.sbws_results import is_sbws_results, read_sbws_results
from estimator.log.measurements import Collector, Measurements, from_records
from estimator.log.reader import NewerLogError, read_log
from estimator.log.record import Record
from estimator.pairs import Pairs
from estimator.progress import Progress

logger = logging.getLogger(__name__)

MAX_TABLE_BYTES = 2**30
_HEADER_BYTES, _YEAR_1973 = 2**22, 1e8
_DATA_SUFFIXES = {".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".txt", ".tar", ".tgz", ".txz", ".tbz2"}
_OUR_OTHER_FILES = re.compile(r"truth\.csv|estimates\.csv|.*\.(v3bw|html|toml|lock)")
# tor and CollecTor name a file of extra-info descriptors for its kind, and a single one for its digest.
_EXTRA_INFO_NAMES = re.compile(r".*extra-?info.*|[0-9a-f]{40}(\.\w+)?", re.IGNORECASE)
_RECORD = re.compile(rb'^[\0 \t]*+\{(?:[^\n]*?,)?\s*+"(?:v|epoch)"\s*+:', re.MULTILINE)
_LIST_OPENS = re.compile(rb"\A\s*+\[[ \t]*+$", re.MULTILINE)
_JSON = re.compile(rb'\s*+(?:\[\s*+)?\{\s*+"')
_PACKED_SUFFIXES = {".gz", ".xz", ".bz2"}


def load_measurements(
    inputs: Iterable[str | Path],
    *,
    consensus: Iterable[str | Path] = (),
    since: float = -math.inf,
    until: float = math.inf,
    strict: bool = False,
    frames: Iterable[Any] = (),
    keeps_records: bool = False,
) -> Measurements:
    if since >= until:
        raise InputError("--since must be earlier than --until.")
    collector, bad_rows = Collector(since, until, keeps_records), BadRows(strict)
    files = {given: files_under(given) for given in inputs}
    documents = [file for given in consensus for file in files_under(given) or _refuse_empty(given)]
    passed_over: list[str] = []
    reports: list[TrafficReport] = []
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
                    is_optional = in_folder or source.is_in_archive
                    if not _read_if_data(source, is_optional, collector, bad_rows, archive, reports):
                        passed_over.append(source.name)
            except TruncatedError as error:
                if strict:
                    raise
                logger.warning("%s What came before the cut is used", error)
        for frame in frames:
            read_frame(frame, collector, bad_rows, archive)
        measurements = checked(collector.finish(), time.time(), strict)
    if 1 < since < _YEAR_1973 < measurements.pairs.time.min(initial=math.inf) < math.inf:
        raise InputError(
            f"--since {since:g} would be a Unix time in {format_time(since)[:4]}, long before these data. "
            "Write a date, like 2026-01-31."
        )
    _say_what_was_passed_over(passed_over)
    if reports:
        measurements = replace(measurements, pairs=with_reports(measurements.pairs, reports))
        if len(measurements.pairs) and np.isnan(measurements.pairs.relayed).all():
            logger.warning(
                "No extra-info descriptor is of a measured relay and within five days of its pair. "
                "Give those of the same network and time"
            )
    if not archive or not len(measurements.pairs):
        return measurements
    newest = float(measurements.pairs.time.max())
    if (listed := archive.relays_at(newest)) is None:
        logger.warning("No --consensus document was in force at the newest pair, of %s", format_time(newest))
    return replace(measurements, listed=listed)


def kind_of_measurements(start: bytes) -> str:
    """Describes the kind of file that begins with this text, or returns "" if it holds no measurements."""
    if is_sbws_results(start):
        return "a file of sbws's results"
    if _is_log(start):
        return "a log"
    if is_extra_info(start):
        return "a file of extra-info descriptors"
    return "a pairs table" if has_header(start.decode(errors="ignore"), PAIR_COLUMNS) else ""


def _refuse_empty(folder: str | Path) -> NoReturn:
    raise InputError(f"--consensus {folder} is a folder with no files. Give a consensus, or a folder of them.")


def _size(path: Path) -> int:
    return os.path.getsize(path) if os.path.isfile(path) else 0


def _is_log(start: bytes) -> bool:
    """A log has whole records on lines of their own. Other JSON may have the same keys, but inside a list."""
    return bool(_RECORD.search(start)) and not _LIST_OPENS.search(start)


def _is_data(name: str) -> bool:
    path = Path(name)
    inner = Path(path.stem) if path.suffix.lower() in _PACKED_SUFFIXES else path
    return (
        inner.suffix.lower() in _DATA_SUFFIXES
        or inner.suffix[1:].isdigit()
        or bool(_EXTRA_INFO_NAMES.fullmatch(path.name))
    )


def _say_what_was_passed_over(names: list[str]) -> None:
    if unknown := [name for name in names if not _OUR_OTHER_FILES.fullmatch(Path(name).name)]:
        more = f" and {len(unknown) - 3} more" if len(unknown) > 3 else ""
        logger.warning("Passed over, as no logs or tables by name or content: %s%s", ", ".join(unknown[:3]), more)


def _read_if_data(
    source: Source,
    is_optional: bool,
    into: Collector,
    bad_rows: BadRows,
    archive: ConsensusArchive,
    reports: list[TrafficReport],
) -> bool:
    """A file that was named must be read. One that was only found may be something else."""
    if source.is_in_archive and not _is_data(source.name):
        return False
    start = next(source.blocks, b"")
    blocks = chain([start], source.blocks)
    try:
        if is_sbws_results(start[:65536]):
            read_sbws_results(blocks, source.name, into, bad_rows)
        elif _is_log(start[:65536]):
            read_log(blocks, source.name, into, bad_rows)
        elif is_extra_info(start[:65536]):
            reports += traffic_reports(blocks)
        elif _JSON.match(start):
            raise NoHeaderError(
                f"{source.name} is JSON, but not a log, which has one record on each line. "
                "Give a log, a pairs table or extra-info descriptors.",
                unrelated=True,
            )
        else:
            parts, cut = _whole_table(blocks, source.name)
            if any(map(bytes.strip, parts)):
                read_pairs_table(parts, source.name, into, bad_rows, archive)
            if cut:
                raise cut
    except NoHeaderError as error:
        if not (is_optional and error.unrelated):
            raise
        return False
    return True


def _whole_table(blocks: Iterator[bytes], path: object) -> tuple[list[bytes], TruncatedError | None]:
    """Its blocks, and the error that ended them early if there was one."""
    parts, size = list[bytes](), 0
    try:
        for block in blocks:
            parts.append(block)
            if size <= _HEADER_BYTES < size + len(block) and not has_header(b"".join(parts).decode(), PAIR_COLUMNS):
                break  # No header is coming, and the table reader will say so.
            if (size := size + len(block)) > MAX_TABLE_BYTES:
                raise InputError(f"{path} is over the limit of 1 GiB for one table. Split it into several files.")
    except TruncatedError as error:
        return parts, error
    return parts, None


# A day at a time


def load_daily(files: Iterable[Path]) -> Iterator[Measurements]:
    """An epoch that runs past midnight comes whole, so that an estimator sees what it would in the whole log."""
    nothing = from_records([])
    held = nothing.pairs
    # A kill during compression leaves a day in two files. Read together, no record counts twice.
    for _, paths in groupby(files, lambda path: path.name[:10]):
        if (day := _readable(list(paths))) is None:
            continue
        pairs = _joined(held, day.pairs)
        cut = int(np.searchsorted(pairs.epoch, pairs.epoch.max(initial=0)))
        yield replace(day, pairs=replace(pairs[:cut], joint=day.pairs.joint))
        held = pairs[cut:]
    yield replace(nothing, pairs=held)


def _readable(paths: list[Path]) -> Measurements | None:
    """If one of a day's files is damaged, it is the compressed one, which comes last."""
    while paths:
        try:
            day = load_measurements(paths, keeps_records=True)
            return replace(day, records=_without_copies(day.records)) if len(paths) > 1 else day
        except NewerLogError:
            raise
        except InputError as error:
            logger.warning("%s %s is left out", error, paths.pop().name)
    return None


def _without_copies(records: list[Record]) -> list[Record]:
    """Puts the records of a day's two files into one order."""
    unique = {msgspec.json.encode(record): record for record in records}
    return sorted(unique.values(), key=lambda record: record.time)


def _joined(*parts: Pairs) -> Pairs:
    collector = Collector()
    for part in parts:
        present, relay = np.unique(part.relay, return_inverse=True)
        numbers = np.array([collector.number(part.fingerprints[each]) for each in present.tolist()], np.int64)
        collector.add_pairs(replace(part, relay=numbers[relay]))
    return collector.finish().pairs
