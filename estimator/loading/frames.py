"""Reads pairs from a pandas DataFrame."""

from typing import Any

import numpy as np

from estimator.dirspec.consensus_archive import ConsensusArchive
from estimator.errors import InputError
from estimator.files.bad_rows import BadRows
from estimator.interface import MAX_RATE
from estimator.log.measurements import Collector
from estimator.log.record import MAX_WIDTH, MIN_RATE, Record
from estimator.pairs import POSITION_COLUMNS, RATE_COLUMNS, Mark, Pairs
from estimator.parsing.times import MAX_TIME
from estimator.tables.pairs_table import read_pairs_table

_NAME = "The DataFrame"
_RANGES = {
    "time": (0, MAX_TIME),
    "epoch": (0, 2**62),
    "marks": (0, sum(Mark)),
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
