"""Tables of capacities: the truth of a private network, or a network to simulate."""

from dataclasses import dataclass
from pathlib import Path

from estimator.errors import InputError, quoted
from estimator.files.reading import BadRows, check_relay_count, read_document
from estimator.files.tables import Table, rate_unit
from estimator.files.values import decimal_mark, parse_fingerprint, parse_number
from estimator.interface import MAX_RATE


@dataclass(frozen=True)
class CapacityRow:
    fingerprint: str
    capacity: float
    words: frozenset[str]
    """The class or flags, in lower case."""
    is_present: bool = True
    """False for a relay that left a simulation before its end."""


def parse_capacities(text: str, path: object, required: tuple[str, ...]) -> list[CapacityRow]:
    """Every row must be good: one relay less would be another network."""
    bad_rows = BadRows(strict=True)
    table, found = Table([text.encode()], path, required, ("fingerprint", "class", "present")), []
    for batch in table.batches(bad_rows):
        found += [
            (line, {name: cells[row] for name, cells in batch.columns.items()}) for row, line in enumerate(batch.lines)
        ]
        check_relay_count(len(found), path)
    mark = table.decimal_mark(decimal_mark(cells["capacity"] for _, cells in found))
    unit = rate_unit(table.notes["capacity"], "capacity", path)
    rows: dict[str, CapacityRow] = {}
    for index, (line, cells) in enumerate(found):
        try:
            capacity = parse_number(cells["capacity"], mark) * unit
            if capacity > MAX_RATE:
                raise InputError(f"the capacity {quoted(cells['capacity'])} is over the limit of {MAX_RATE:g} bytes/s")
            if capacity < 1:
                raise InputError(f"the capacity {quoted(cells['capacity'])} is not a rate of at least 1 byte/s")
            fingerprint = parse_fingerprint(cells.get("fingerprint", f"{index:040X}"))
            words = frozenset("".join(c if c.isalpha() else " " for c in cells.get("class", "").lower()).split())
            if "class" in required and not words & {"guard", "middle", "exit", "running"}:
                raise InputError(f"the class {quoted(cells['class'])} is not guard, middle or exit")
            row = CapacityRow(fingerprint, capacity, words, cells.get("present", "").lower() not in ("0", "false"))
            if rows.setdefault(fingerprint, row) != row:
                raise InputError(f"{fingerprint} is listed twice, with different values")
        except InputError as error:
            bad_rows.report(path, line, error)
    return list(rows.values())


def read_truth(path: Path) -> dict[str, float]:
    rows = parse_capacities(read_document(path), path, ("fingerprint", "capacity"))
    return {row.fingerprint: row.capacity for row in rows}
