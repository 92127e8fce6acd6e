"""A network whose relays come and go as in a table, which has a row for each relay and a column for each day."""

import csv
import io
import re

import numpy as np

from estimator.arrays import Floats
from estimator.errors import InputError, quoted
from estimator.files.reading import check_relay_count
from estimator.files.tables import has_header
from estimator.files.values import parse_number
from sim.flow.network.public_network import public_relays
from sim.flow.network.relays import Relays, random_fingerprints

# The days follow each other, so the dates only have to look like dates, however a spreadsheet has written them.
_DATE = r' *"?(?:\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}|[A-Za-z]{3,9} \d\d?, \d{4})"? *'
_HEADER = re.compile(rf"^[^\n,;\t]{{0,100}}([,;\t]){_DATE}(?:\1{_DATE})*\1*\r?$", re.MULTILINE)
_START = 20_000
# The slowest public relays, in kB/s. Some advertise nothing at all until they have carried traffic.
_LEAST_CAPACITY, _MOST_CAPACITY = 10.0, 1e9


def is_daily_table(text: str) -> bool:
    return bool(_HEADER.search(text[:_START])) and not has_header(text[:_START], ("capacity",))


def replayed_relays(text: str, path: object, seed: int) -> Relays:
    """A relay's capacity is the median of its cells. Its flags, limit and address are those of a public relay its size.

    Advertised bandwidth wanders with the traffic from day to day, so single cells say little of the capacity.
    """
    advertised = _cells(text, path)
    advertised = advertised[np.isfinite(advertised).any(axis=1)]
    if len(advertised) < 12:
        raise InputError(f"{path} lists only {len(advertised)} relays. A network to replay needs 12 or more.")
    capacity = 1000 * np.clip(np.nanmedian(advertised, axis=1), _LEAST_CAPACITY, _MOST_CAPACITY)
    model = public_relays(seed, len(capacity) / 9700)
    assert model.rate_limit is not None and model.address is not None and model.is_far is not None
    ranks = np.argsort(np.argsort(capacity, kind="stable")) * len(model.capacity) // len(capacity)
    like = np.argsort(model.capacity, kind="stable")[ranks]
    _, first, address = np.unique(model.address[like], return_index=True, return_inverse=True)
    return Relays(
        random_fingerprints(len(capacity), np.random.default_rng([seed, 9])),
        capacity,
        model.is_guard[like],
        model.is_exit[like],
        capacity * (model.rate_limit / model.capacity)[like],
        first[address],
        model.is_far[like],
        np.isfinite(advertised),
    )


def _cells(text: str, path: object) -> Floats:
    """In kB/s, and NaN where a relay was not listed."""
    header = _HEADER.search(text[:_START])
    assert header
    reader, rows = (
        csv.reader(io.StringIO(text[header.start() :], newline=None), delimiter=header[1]),
        list[list[float]](),
    )
    try:
        days = sum(bool(heading.strip()) for heading in next(reader)[1:])
        for row in (row for row in reader if "".join(row).strip()):
            check_relay_count(len(rows), path)
            if "".join(row[days + 1 :]).strip():
                raise InputError(f"{quoted(row[0])} has more cells than there are days")
            cells = [
                parse_number(cell, None if header[1] == ";" else ".") if cell.strip() else np.nan
                for cell in row[1 : days + 1]
            ]
            rows.append(cells + [np.nan] * (days - len(cells)))
    except (InputError, csv.Error) as error:
        line = text.count("\n", 0, header.start()) + reader.line_num
        raise InputError(
            f"{path}, line {line}: {str(error).rstrip('.')}. "
            "Give kB/s for each day, or nothing where the relay was not listed."
        ) from None
    return np.array(rows, float).reshape(-1, days)
