"""Reads a table of pairs, from a file or a pandas DataFrame: time,fingerprint,m1,m2,p_guard,p_middle,p_exit.

It may have been measured elsewhere, or exported from a log through `Pairs.to_frame`. An export has a column `marks`,
and its other columns are then read too, so that it gives the estimates of the log that it came from.
"""

import contextlib
import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from estimator.dirspec.consensus_archive import ConsensusArchive
from estimator.errors import AmbiguousError, InputError, quoted
from estimator.files.reading import BadRows
from estimator.files.tables import Rows, Table, rate_unit, share_unit, time_unit, time_zone
from estimator.files.times import MAX_TIME, TimeReader
from estimator.files.values import decimal_mark, parse_fingerprint, parse_number
from estimator.interface import MAX_RATE
from estimator.log.measurements import UNKNOWN_EPOCH, Collector, marks_of
from estimator.log.record import MAX_WIDTH, MIN_RATE, Limit, Record
from estimator.pairs import MAX_MARKS, POSITION_COLUMNS, RATE_COLUMNS, Mark, Pairs

logger = logging.getLogger(__name__)

PAIR_COLUMNS = ("time", "fingerprint", "m1", "m2")
_OPTIONAL = (*POSITION_COLUMNS, "first", "relayed", "width", "limit", "lower_bound", "nickname", "marks")
# In other people's tables, these names could mean anything.
_ONLY_IN_EXPORTS = ("epoch", "flows", "weight", "observed", "advertised")
_WHOLE_NUMBERS = {"width": (1, MAX_WIDTH), "marks": (0, MAX_MARKS), "epoch": (0, 2**53)}
_TRUTHS = {"1": True, "1.0": True, "true": True, "yes": True, "0": False, "0.0": False, "false": False, "no": False}
# Data tools write a missing value in these ways.
_MISSING = ("", "na", "nan", "null")
_fingerprint = lru_cache(2**15)(parse_fingerprint)


def read_pairs_table(
    blocks: Sequence[bytes], path: object, into: Collector, bad_rows: BadRows, archive: ConsensusArchive
) -> None:
    table = Table(blocks, path, PAIR_COLUMNS, _OPTIONAL)
    if "marks" in table.notes:
        table.add_columns(_ONLY_IN_EXPORTS)
    absent = [name for name in POSITION_COLUMNS if name not in table.notes]
    if absent and not archive:
        raise InputError(
            f"{path} has no column named {', '.join(absent)}. Add the position probabilities, or give the "
            "consensus documents of that time with --consensus."
        )
    if 0 < len(absent) < len(POSITION_COLUMNS):
        logger.warning("%s has no %s, so all three probabilities are taken from --consensus", path, ", ".join(absent))
    # Any row may settle how the numbers and the dates of all others are written, so they are read twice.
    times = TimeReader(cache(lambda: time_zone(table.notes["time"])), cache(lambda: time_unit(table.notes["time"])))
    mark = None
    for rows in table.batches(bad_rows):
        times.survey(set(rows.columns["time"]))
        numbers = (rows.columns.get(name, ()) for name in (*POSITION_COLUMNS, *RATE_COLUMNS))
        mark = mark or decimal_mark(chain.from_iterable(numbers))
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

    def read(self, rows: Rows, into: Collector, bad_rows: BadRows) -> None:
        read_time = cache(self.times.read)
        columns: defaultdict[str, list[float]] = defaultdict(list)
        newest: dict[str, tuple[float, str]] = {}
        for line, row in zip(rows.lines, zip(*rows.columns.values(), strict=True), strict=True):
            cells = dict(zip(rows.columns, row, strict=True))
            try:
                fingerprint = _fingerprint(cells["fingerprint"])
                time = read_time(cells["time"])
                values = self._values(cells, fingerprint, time)
            except AmbiguousError as error:
                raise InputError(f"{self.path}, line {line}: {error}.") from None
            except InputError as error:
                bad_rows.report(self.path, line, error)
                continue
            for name, value in values.items():
                columns[name].append(value)
            columns["relay"].append(into.number(fingerprint))
            if "nickname" in cells and time >= newest.get(fingerprint, (time,))[0]:
                newest[fingerprint] = time, cells["nickname"]
        into.check_size(self.path)
        p = np.transpose([columns.pop(name, []) for name in POSITION_COLUMNS])
        into.add_pairs(Pairs.of((), columns.pop("relay", []), p, **columns))
        for fingerprint, (time, nickname) in newest.items():
            into.describe(Record.about(fingerprint, time, nickname=nickname))

    def _values(self, cells: dict[str, str], fingerprint: str, time: float) -> dict[str, float]:
        """One row's numbers, by the names of the columns of Pairs. Every row of a table gives the same names."""
        given = {name: cell for name, cell in cells.items() if cell.lower() not in _MISSING}
        marks = self._marks(given)
        width = self._whole_number(given, "width", 1)
        values: dict[str, float] = {
            "time": time,
            "epoch": self._whole_number(given, "epoch", UNKNOWN_EPOCH),
            "marks": marks,
            "width": width,
            "flows": self._flows(given["flows"]) if "flows" in given else width,
            "m1": np.nan if marks & Mark.SHORT.value else self._number(cells, "m1", MIN_RATE, MAX_RATE),
            "m2": self._number(cells, "m2", MIN_RATE, MAX_RATE),
        }
        for name in RATE_COLUMNS[2:]:
            if name in cells:
                values[name] = self._number(cells, name, 0, MAX_RATE) if name in given else np.nan
        if self.archive:
            return values | dict(
                zip((*POSITION_COLUMNS, "weight"), self.archive.look_up(time, fingerprint), strict=True)
            )
        return values | {name: self._number(cells, name, 0, 1) for name in POSITION_COLUMNS}

    def _marks(self, given: dict[str, str]) -> int:
        """A pair is a lower bound if any of the three columns says so."""
        marks = self._whole_number(given, "marks", 0)
        if "limit" in given:
            marks |= _marks_of_limit(given["limit"])
        if "lower_bound" in given:
            is_bound = _TRUTHS.get(given["lower_bound"].lower())
            if is_bound is None:
                raise InputError(f"lower_bound: {quoted(given['lower_bound'])} is not 0 or 1")
            marks |= Mark.LIMITED.value if is_bound and not marks & Mark.DISAGREE.value else 0
        return marks

    def _whole_number(self, given: dict[str, str], name: str, default: int) -> int:
        if name not in given:
            return default
        lowest, highest = _WHOLE_NUMBERS[name]
        with contextlib.suppress(InputError):
            number = parse_number(given[name], self.mark)
            if lowest <= number <= highest and number.is_integer():
                return int(number)
        raise InputError(f"{name}: {quoted(given[name])} is not a whole number from {lowest} to {highest}")

    def _flows(self, cell: str) -> float:
        if not 0.5 <= (flows := parse_number(cell, self.mark)) <= MAX_WIDTH:
            raise InputError(f"flows: {quoted(cell)} is not a number from 0.5 to {MAX_WIDTH}")
        return flows

    def _number(self, cells: dict[str, str], name: str, lowest: float, highest: float) -> float:
        """A rate or a probability, in its column's unit."""
        cell = cells[name]
        is_percentage = cell.endswith("%")
        try:
            value = parse_number(cell, self.mark) * (1 if is_percentage else self.units[name])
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


def _units(table: Table, path: object) -> dict[str, float]:
    notes = table.notes
    units = {name: rate_unit(notes[name], name, path) for name in RATE_COLUMNS if name in notes}
    if (bare := [name for name in units if not notes[name]]) and set(units.values()) != {1}:
        logger.warning("%s gives no unit for %s, which is taken to be bytes/s unlike the other rates", path, bare[0])
    return units | {name: share_unit(notes[name], name, path) for name in POSITION_COLUMNS if name in notes}


def _marks_of_limit(cell: str) -> int:
    try:
        return marks_of(msgspec.convert(cell.lower(), Limit))
    except msgspec.ValidationError:
        raise InputError(f"limit: {quoted(cell)} is not target, paths, link, cpu, destination or budget") from None


# DataFrames

_NAME = "The DataFrame"
_RANGES = {
    "time": (0, MAX_TIME),
    "epoch": (0, 2**62),
    "marks": (0, MAX_MARKS),
    **dict.fromkeys(("width", "flows"), (0.5, MAX_WIDTH)),
    **dict.fromkeys(POSITION_COLUMNS, (0, 1)),
    **dict.fromkeys(RATE_COLUMNS, (0, MAX_RATE)),
    **dict.fromkeys(("m1", "m2"), (MIN_RATE, MAX_RATE)),
}


def is_frame(thing: object) -> bool:
    return hasattr(thing, "to_csv") and hasattr(thing, "reset_index")


def read_frame(frame: Any, into: Collector, bad_rows: BadRows, archive: ConsensusArchive) -> None:
    """Reads it as a pairs table. One with all the columns of `Pairs.to_frame` is read much faster."""
    frame = frame.reset_index(drop=not any(frame.index.names) or any(name in frame for name in frame.index.names))
    if not {"fingerprint", *_RANGES} <= set(frame.columns):
        read_pairs_table([frame.to_csv(index=False).encode()], _NAME, into, bad_rows, archive)
        return
    columns = {name: _checked(frame, name) for name in _RANGES}
    if "lower_bound" in frame:
        is_unmarked = columns["marks"].astype(int) & Mark.DISAGREE.value == 0
        is_bound = frame["lower_bound"].isin([1]).to_numpy() & is_unmarked
        columns["marks"] = columns["marks"].astype(int) | Mark.LIMITED.value * is_bound
    relays = [into.number(str(fingerprint)) for fingerprint in frame["fingerprint"]]
    into.check_size(_NAME)
    into.add_pairs(Pairs.of((), relays, np.array([columns.pop(name) for name in POSITION_COLUMNS]).T, **columns))
    if "nickname" in frame:
        newest = frame.assign(time=columns["time"]).sort_values("time").drop_duplicates("fingerprint", keep="last")
        for relay, time, nickname in zip(
            newest["fingerprint"], newest["time"], newest["nickname"].fillna(""), strict=True
        ):
            into.describe(Record.about(str(relay), time, nickname=str(nickname)))


def _checked(frame: Any, name: str) -> Any:
    column, (lowest, highest) = frame[name], _RANGES[name]
    if name == "time" and column.dtype.kind == "M":
        column = column.map(lambda moment: moment.timestamp(), na_action="ignore")
    try:
        values = column.to_numpy(float, na_value=np.nan)
    except (ValueError, TypeError):
        raise InputError(f"{_NAME}'s column {name} does not hold numbers. Convert it with pandas.to_numeric.") from None
    may_be_unknown = (frame["marks"].to_numpy(int) & Mark.SHORT > 0) if name == "m1" else name in RATE_COLUMNS[2:]
    if (is_bad := ~((lowest <= values) & (values <= highest)) & ~(np.isnan(values) & may_be_unknown)).any():
        row = int(is_bad.argmax())
        raise InputError(
            f"{_NAME}, row {row}: {name} is {values[row]:g}, not from {lowest:g} to {highest:g}. Drop that row."
        )
    return values
