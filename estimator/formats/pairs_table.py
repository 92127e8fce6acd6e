"""Reads pairs that were measured elsewhere: time,fingerprint,m1,m2,p_guard,p_middle,p_exit."""

import bisect
import contextlib
from collections.abc import Iterable
from functools import cache

import numpy as np

from estimator.errors import AmbiguousError, InputError, quoted
from estimator.formats.consensus import Consensus
from estimator.formats.measurements import UNKNOWN_EPOCH, Collector
from estimator.formats.numbers import parse_number
from estimator.formats.problems import Problems
from estimator.formats.record import MAX_WIDTH, MIN_RATE, Record
from estimator.formats.table import Table, read_table
from estimator.formats.times import TimeReader, format_time
from estimator.formats.values import parse_fingerprint
from estimator.interface import MAX_RATE
from estimator.pairs import Pairs

_POSITIONS = ("p_guard", "p_middle", "p_exit")
_REASONABLY_LIVE = 86400  # Clients go on using a consensus for a day after it expires.


class ConsensusArchive:
    """Looks up a relay's position probabilities and weight in the consensus in force at a time."""

    def __init__(self, documents: Iterable[Consensus]) -> None:
        self._places: dict[str, int] = {}
        by_start = {}
        for document in documents:
            places = [self._places.setdefault(relay.fingerprint, len(self._places)) for relay in document.relays]
            rows = np.full((len(self._places), 4), np.nan)
            rows[places] = np.c_[document.probabilities, document.weights]
            by_start[document.valid_after] = (document.valid_until, rows)
        self._starts = sorted(by_start)
        self._documents = [by_start[start] for start in self._starts]

    def __len__(self) -> int:
        return len(self._starts)

    def look_up(self, time: float, fingerprint: str) -> list[float]:
        """p_guard, p_middle, p_exit and the weight."""
        index = bisect.bisect_right(self._starts, time) - 1
        if index < 0 or time > self._documents[index][0] + _REASONABLY_LIVE:
            raise InputError(f"no --consensus document was in force at {format_time(time)}")
        rows = self._documents[index][1]
        place = self._places.get(fingerprint, len(rows))
        if place >= len(rows) or np.isnan(rows[place, 0]):
            raise InputError(f"{fingerprint} is not in the consensus of {format_time(self._starts[index])}")
        return [float(value) for value in rows[place]]


def read_pairs_table(text: str, path: object, into: Collector, problems: Problems, archive: ConsensusArchive) -> None:
    optional = (*_POSITIONS, "first", "width", "nickname")
    table = read_table(text, path, ("time", "fingerprint", "m1", "m2"), optional, problems)
    absent = [name for name in _POSITIONS if name not in table.columns]
    if absent and not archive:
        raise InputError(
            f"{path} has no column named {', '.join(absent)}. Add the position probabilities, or give the "
            "consensus documents of that time with --consensus."
        )
    mark = table.decimal_mark((*_POSITIONS, "m1", "m2", "first"))
    read_time, read_fingerprint = cache(TimeReader(set(table.columns["time"])).read), cache(parse_fingerprint)
    relays, rows = [], []
    newest: dict[str, tuple[float, int]] = {}
    for row, line in enumerate(table.lines):
        try:
            fingerprint = read_fingerprint(table.columns["fingerprint"][row])
            time = read_time(table.columns["time"][row])
            rates = [_value(table, name, row, mark, MIN_RATE, MAX_RATE) for name in ("m1", "m2")]
            first = _value(table, "first", row, mark, 0, MAX_RATE) if _has(table, "first", row) else np.nan
            width = _width(table, row, mark) if _has(table, "width", row) else 1
            if absent:
                position = archive.look_up(time, fingerprint)
            else:
                position = [*(_value(table, name, row, mark, 0, 1) for name in _POSITIONS), np.nan]
        except AmbiguousError as error:
            raise InputError(f"{path}, line {line}: {error}.") from None
        except InputError as error:
            problems.report(path, line, error)
            continue
        relays.append(into.number(fingerprint))
        rows.append((time, *rates, first, width, *position))
        newest[fingerprint] = max(newest.get(fingerprint, (time, row)), (time, row))
    into.check_size(path)
    values = np.array(rows).reshape(-1, 9)
    columns = dict(zip(("time", "m1", "m2", "first", "width"), values.T, strict=False))
    into.add_pairs(Pairs.of((), relays, values[:, 5:8], epoch=UNKNOWN_EPOCH, weight=values[:, 8], **columns))
    if "nickname" in table.columns:
        for fingerprint, (time, row) in newest.items():
            into.describe(Record.about(fingerprint, time, nickname=table.columns["nickname"][row]))


def _has(table: Table, name: str, row: int) -> bool:
    """Data tools write a missing value in these ways."""
    return name in table.columns and table.columns[name][row].strip().lower() not in ("", "na", "nan", "null")


def _width(table: Table, row: int, mark: str | None) -> float:
    cell = table.columns["width"][row]
    with contextlib.suppress(InputError):
        if 1 <= (width := parse_number(cell, mark)) <= MAX_WIDTH and width == int(width):
            return width
    raise InputError(f"width: {quoted(cell)} is not a number of circuits from 1 to {MAX_WIDTH}")


def _value(table: Table, name: str, row: int, mark: str | None, lowest: float, highest: float) -> float:
    cell = table.columns[name][row]
    try:
        value = parse_number(cell, mark) * table.units[name]
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None
    if not lowest <= value <= highest:
        rate = "a rate above 0 in bytes/s" if lowest else "a rate in bytes/s"
        expected = "a probability from 0 to 1" if name in _POSITIONS else rate
        raise InputError(f"{name}: {quoted(cell)} is not {expected}")
    return value
