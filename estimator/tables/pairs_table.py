"""Reads pairs that were measured elsewhere: time,fingerprint,m1,m2,p_guard,p_middle,p_exit."""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import chain

import msgspec
import numpy as np

from estimator.dirspec.consensus_archive import ConsensusArchive
from estimator.errors import AmbiguousError, InputError, quoted
from estimator.files.bad_rows import BadRows
from estimator.interface import MAX_RATE
from estimator.log.measurements import UNKNOWN_EPOCH, Collector, marks_of
from estimator.log.record import MAX_WIDTH, MIN_RATE, Limit, Record
from estimator.pairs import POSITION_COLUMNS, Pairs
from estimator.parsing.numbers import decimal_mark, parse_number
from estimator.parsing.times import TimeReader
from estimator.parsing.values import parse_fingerprint
from estimator.tables.delimited import Rows, Table
from estimator.tables.headings import rate_unit, share_unit, time_zone

logger = logging.getLogger(__name__)

PAIR_COLUMNS = ("time", "fingerprint", "m1", "m2")
_RATES = ("m1", "m2", "first", "relayed")
_fingerprint = lru_cache(2**15)(parse_fingerprint)


def read_pairs_table(
    blocks: Sequence[bytes], path: object, into: Collector, bad_rows: BadRows, archive: ConsensusArchive
) -> None:
    table = Table(blocks, path, PAIR_COLUMNS, (*POSITION_COLUMNS, "first", "relayed", "width", "limit", "nickname"))
    absent = [name for name in POSITION_COLUMNS if name not in table.notes]
    if absent and not archive:
        raise InputError(
            f"{path} has no column named {', '.join(absent)}. Add the position probabilities, or give the "
            "consensus documents of that time with --consensus."
        )
    if 0 < len(absent) < len(POSITION_COLUMNS):
        logger.warning("%s has no %s, so all three probabilities are taken from --consensus", path, ", ".join(absent))
    # Any row may settle how the numbers and the dates of all others are written, so they are read twice.
    times, mark = TimeReader(zone=cache(lambda: time_zone(table.notes["time"]))), None
    for rows in table.batches(bad_rows):
        times.survey(set(rows.columns["time"]))
        mark = mark or decimal_mark(
            chain.from_iterable(rows.columns.get(name, ()) for name in (*POSITION_COLUMNS, *_RATES))
        )
    reader = _RowReader(path, times, table.decimal_mark(mark), _units(table, path), archive if absent else None)
    for rows in table.batches(BadRows(quiet=True)):
        reader.read(rows, into, bad_rows)


@dataclass(frozen=True)
class _RowReader:
    path: object
    times: TimeReader
    mark: str | None
    units: dict[str, float]
    archive: ConsensusArchive | None
    """If the table has no position probabilities."""

    def read(self, table: Rows, into: Collector, bad_rows: BadRows) -> None:
        def value(name: str, row: int, lowest: float, highest: float) -> float:
            return _value(name, table.columns[name][row], self.mark, self.units[name], lowest, highest)

        read_time, relays, rows = cache(self.times.read), [], []
        newest: dict[int, tuple[float, int]] = {}
        for row, line in enumerate(table.lines):
            try:
                fingerprint = _fingerprint(table.columns["fingerprint"][row])
                time = read_time(table.columns["time"][row])
                rates = [value(name, row, MIN_RATE, MAX_RATE) for name in ("m1", "m2")]
                rates += [value(name, row, 0, MAX_RATE) if _has(table, name, row) else np.nan for name in _RATES[2:]]
                width = _width(table, row, self.mark) if _has(table, "width", row) else 1
                marks = _marks(table.columns["limit"][row]) if _has(table, "limit", row) else 0
                if self.archive:
                    position = self.archive.look_up(time, fingerprint)
                else:
                    position = [*(value(name, row, 0, 1) for name in POSITION_COLUMNS), np.nan]
            except AmbiguousError as error:
                raise InputError(f"{self.path}, line {line}: {error}.") from None
            except InputError as error:
                bad_rows.report(self.path, line, error)
                continue
            relays.append(relay := into.number(fingerprint))
            rows.append((time, *rates, width, marks, *position))
            newest[relay] = max(newest.get(relay, (time, row)), (time, row))
        into.check_size(self.path)
        values = np.array(rows).reshape(-1, 11)
        columns = dict(zip(("time", *_RATES, "width", "marks"), values.T, strict=False))
        into.add_pairs(Pairs.of((), relays, values[:, 7:10], epoch=UNKNOWN_EPOCH, weight=values[:, 10], **columns))
        for time, row in newest.values() if "nickname" in table.columns else ():
            fingerprint = _fingerprint(table.columns["fingerprint"][row])
            into.describe(Record.about(fingerprint, time, nickname=table.columns["nickname"][row]))


def _units(table: Table, path: object) -> dict[str, float]:
    notes = table.notes
    units = {name: rate_unit(notes[name], name, path) for name in _RATES if name in notes}
    if (bare := [name for name in units if not notes[name]]) and set(units.values()) != {1}:
        logger.warning("%s gives no unit for %s, which is taken to be bytes/s unlike the other rates", path, bare[0])
    return units | {name: share_unit(notes[name], name, path) for name in POSITION_COLUMNS if name in notes}


def _marks(cell: str) -> int:
    try:
        return marks_of(msgspec.convert(cell.lower(), Limit), ())
    except msgspec.ValidationError:
        raise InputError(f"limit: {quoted(cell)} is not target, paths, link, cpu, destination or budget") from None


def _has(table: Rows, name: str, row: int) -> bool:
    """Data tools write a missing value in these ways."""
    return name in table.columns and table.columns[name][row].strip().lower() not in ("", "na", "nan", "null")


def _width(table: Rows, row: int, mark: str | None) -> float:
    cell = table.columns["width"][row]
    with contextlib.suppress(InputError):
        if 1 <= (width := parse_number(cell, mark)) <= MAX_WIDTH and width == int(width):
            return width
    raise InputError(f"width: {quoted(cell)} is not a number of circuits from 1 to {MAX_WIDTH}")


def _value(name: str, cell: str, mark: str | None, unit: float, lowest: float, highest: float) -> float:
    is_percentage = cell.endswith("%")
    try:
        value = parse_number(cell, mark) * (1 if is_percentage else unit)
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None
    if name in POSITION_COLUMNS and not lowest <= value <= highest:
        raise InputError(f"{name}: {quoted(cell)} is not a probability from 0 to 1")
    if value > highest:
        raise InputError(f"{name}: {quoted(cell)} is over the limit of {highest:g} bytes/s")
    if 0 < value < lowest:
        raise InputError(f"{name}: {quoted(cell)} is under the limit of {lowest:g} bytes/s")
    if value < lowest or (is_percentage and name not in POSITION_COLUMNS):
        raise InputError(f"{name}: {quoted(cell)} is not a rate {'above 0 ' * bool(lowest)}in bytes/s")
    return value
