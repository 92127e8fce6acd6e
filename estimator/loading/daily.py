"""Loads a scanner's log a day at a time, which bounds the memory that it takes."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import msgspec
import numpy as np

from estimator.errors import InputError
from estimator.loading.inputs import load_measurements
from estimator.log.measurements import Collector, Measurements, from_records
from estimator.log.reader import NewerLogError
from estimator.log.record import Record
from estimator.pairs import Pairs

logger = logging.getLogger(__name__)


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
