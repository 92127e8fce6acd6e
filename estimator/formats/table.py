"""Finds the header and the delimiter of a table, and writes tables that spreadsheets open safely."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

from estimator.errors import InputError, quoted
from estimator.formats.numbers import decimal_mark
from estimator.formats.problems import Problems
from estimator.formats.values import parse_bytes

_DELIMITERS = ",;\t| "
_MAX_TITLE_LINES = 50
_ALIASES = {
    **dict.fromkeys(("timestamp", "datetime", "date"), "time"),
    **dict.fromkeys(("flags", "role"), "class"),
    "nodeid": "fingerprint",
    "nick": "nickname",
}
_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")


class NoHeaderError(InputError):
    def __init__(self, message: str, unrelated: bool = False) -> None:
        super().__init__(message)
        self.unrelated = unrelated
        """Most columns are missing, so this is another kind of file, not a faulty table."""


@dataclass(frozen=True)
class Table:
    lines: list[int]
    """Each row's line in the file."""
    columns: dict[str, list[str]]
    units: dict[str, float]
    """Bytes/s in the unit that a heading such as `m1 (kB/s)` names, else 1."""
    delimiter: str

    def decimal_mark(self, names: Iterable[str]) -> str | None:
        shown = decimal_mark(chain.from_iterable(self.columns.get(name, ()) for name in names))
        return shown or ("." if self.delimiter == "," else None)


def read_table(text: str, path: object, required: Sequence[str], optional: Sequence[str], problems: Problems) -> Table:
    """The named columns, whatever their order, spelling and delimiter, and whatever stands above them."""
    lines = unicodedata.normalize("NFKC", text).replace("\0", "").split("\n")
    start, delimiter, header = _find_header(lines, path, required)
    keys = [_key(cell) for cell in header]
    places = {name: keys.index(_key(name)) for name in (*required, *optional) if _key(name) in keys}
    for name in places:
        if keys.count(_key(name)) > 1:
            raise InputError(f"{path}, line {start + 1}: two columns are named {name}. Rename or remove one.")
    numbers, rows = [], []
    needed = max(places.values()) + 1
    reader = csv.reader((line + "\n" for line in lines[start + 1 :]), delimiter=delimiter, skipinitialspace=True)
    end = start + 1
    try:
        for row in reader:
            number, end = end + 1, start + 1 + reader.line_num
            filled = "".join(row).strip()
            if not filled or row[0].startswith("#") or row == header:
                continue
            if len(row) < needed or "".join(row[len(header) :]).strip():
                problems.report(path, number, f"{len(row)} cells where the header has {len(header)}")
            elif end > number and any("\n" in row[place] for place in places.values()):
                problems.report(path, number, f"a quote is not closed until line {end}")
            else:
                numbers.append(number)
                rows.append(row)
    except csv.Error as error:
        raise InputError(f"{path}, line {end + 1}: {error}. Check the quotes on that line.") from None
    columns = {name: [row[place].strip() for row in rows] for name, place in places.items()}
    return Table(numbers, columns, {name: _unit(header[place]) for name, place in places.items()}, delimiter)


def _key(heading: str) -> str:
    key = re.sub(r"[\W_]", "", _UNIT.sub("", heading[:200]).lower())
    return _ALIASES.get(key, key)


def _unit(heading: str) -> float:
    unit = _UNIT.search(heading[:200])
    return parse_bytes(f"1 {unit[1].strip()}") if unit and unit[1].strip().endswith(("/s", "ps")) else 1.0


def _find_header(lines: list[str], path: object, required: Sequence[str]) -> tuple[int, str, list[str]]:
    closest, missing = "", list(required)
    for number, line in enumerate(lines[:_MAX_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line[:65536]], delimiter=delimiter, skipinitialspace=True), [])
            keys = {_key(cell) for cell in cells}
            absent = [name for name in required if _key(name) not in keys]
            if not absent:
                return number, delimiter, cells
            if len(absent) < len(missing):
                closest, missing = f" (line {number + 1} is {quoted(line)})", absent
    raise NoHeaderError(
        f"{path} has no column named {', '.join(missing)}{closest}. It needs a header with {','.join(required)}.",
        unrelated=len(missing) > 1,
    )


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([_inert(cell) for cell in row] for row in rows)
    return output.getvalue()


def _inert(cell: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(cell, str) and (cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))):
        return f"'{cell}"
    return cell
