"""Loads any mix of logs, pairs tables and sbws results from files, folders and standard input."""

import logging
import math
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from estimator.errors import InputError
from estimator.formats.consensus import read_consensus
from estimator.formats.files import STANDARD_INPUT, TruncatedError, decode, line_blocks
from estimator.formats.log_reader import read_log
from estimator.formats.measurements import Collector, Measurements
from estimator.formats.pairs_table import ConsensusArchive, read_pairs_table
from estimator.formats.problems import Problems
from estimator.formats.sbws_results import is_sbws_results, read_sbws_results
from estimator.formats.table import NoHeaderError

logger = logging.getLogger(__name__)

MAX_TABLE_BYTES = 2**30
_DATA_SUFFIXES = {".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".txt"}
_OUR_OTHER_TABLES = {"truth.csv", "estimates.csv"}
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
    archive = ConsensusArchive(read_consensus(path) for source in consensus for path in _files(source))
    for source in inputs:
        for path in _files(source):
            in_folder = path != source
            if in_folder and not _is_data(Path(path)):
                continue
            try:
                _read_file(path, collector, problems, archive)
            except NoHeaderError as error:
                if not (in_folder and error.unrelated):
                    raise
                if Path(path).name not in _OUR_OTHER_TABLES:
                    logger.info("%s holds no measurements; passed over", path)
            except TruncatedError as error:
                if strict:
                    raise
                logger.warning("%s What came before the cut is used", error)
    return collector.finish()


def _files(source: str | Path) -> list[str | Path]:
    if source == STANDARD_INPUT or not Path(source).is_dir():
        return [source]
    visible = (p for p in Path(source).rglob("*") if not any(n[0] == "." for n in p.relative_to(source).parts))
    return [*sorted(path for path in visible if path.is_file())]


def _is_data(path: Path) -> bool:
    name = Path(path.stem) if path.suffix.lower() in _PACKED_SUFFIXES else path
    return name.suffix.lower() in _DATA_SUFFIXES or name.suffix[1:].isdigit()


def _read_file(path: str | Path, into: Collector, problems: Problems, archive: ConsensusArchive) -> None:
    rest = line_blocks(path)
    start = next(rest, b"")
    blocks = chain([start], rest)
    if is_sbws_results(start[:65536]):
        read_sbws_results(blocks, path, into, problems)
    elif b'"epoch":' in start[:65536] or start.lstrip(b"\0 \t\n").startswith(b'{"v'):
        read_log(blocks, path, into, problems)
    elif (text := _whole_table(blocks, path)).strip():
        read_pairs_table(text, path, into, problems, archive)


def _whole_table(blocks: Iterator[bytes], path: object) -> str:
    data = bytearray()
    for block in blocks:
        data += block
        if len(data) > MAX_TABLE_BYTES:
            raise InputError(f"{path} is over the limit of 1 GiB for one table. Split it into several files.")
        if len(data) > 2**22 and b"m1" not in data[: 2**22].lower():
            break  # No header is coming, and the table reader will say so.
    return decode(bytes(data))
