"""Finds the header and the delimiter of a table, and writes tables that spreadsheets open safely."""

import csv
import io
import logging
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

from estimator.errors import InputError, quoted
from estimator.files.bad_rows import BadRows
from estimator.parsing.numbers import decimal_mark
from estimator.tables.headings import key_of, note_of, unit_in

logger = logging.getLogger(__name__)

_DELIMITERS = ",;\t| "
_MAX_TITLE_LINES = 50
_COLUMNS_OF_UNITS = {"unit", "units", "zone", "timezone", "tz", "utcoffset"}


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
    notes: dict[str, str]
    """What each heading says besides its name, such as kB/s in `m1 (kB/s)`."""
    delimiter: str

    def decimal_mark(self, names: Iterable[str]) -> str | None:
        shown = decimal_mark(chain.from_iterable(self.columns.get(name, ()) for name in names))
        return shown or ("." if self.delimiter == "," else None)


def read_table(text: str, path: object, required: Sequence[str], optional: Sequence[str], bad_rows: BadRows) -> Table:
    """The named columns, whatever their order, spelling and delimiter, and whatever stands above them."""
    lines = unicodedata.normalize("NFKC", text).replace("\0", "").split("\n")
    start, delimiter, header = _find_header(lines, path, required)
    keys = [key_of(cell) for cell in header]
    places = {name: keys.index(key_of(name)) for name in (*required, *optional) if key_of(name) in keys}
    for name in places:
        if keys.count(key_of(name)) > 1:
            raise InputError(f"{path}, line {start + 1}: two columns are named {name}. Rename or remove one.")
    _check_other_columns(header, places.values(), optional, path)
    for number, title in enumerate(lines[:start], 1):
        if word := next((word for word in re.findall(r"[\w/]+", title[:1000]) if unit_in(word) not in (None, 1)), None):
            logger.warning(
                "%s, line %d names %s, but units count only in headings, as in m1 (kB/s)", path, number, word
            )
    notes = {name: note_of(header[place]) for name, place in places.items()}
    numbers: list[int] = []
    rows: list[list[str]] = []
    needed = max(places.values()) + 1
    reader = csv.reader((line + "\n" for line in lines[start + 1 :]), delimiter=delimiter, skipinitialspace=True)
    end = start + 1
    try:
        for row in reader:
            number, end = end + 1, start + 1 + reader.line_num
            filled = "".join(row).strip()
            if not filled or row[0].startswith("#"):
                continue
            if _is_header(row, required):
                if [(key_of(cell), note_of(cell)) for cell in row] != [(key_of(c), note_of(c)) for c in header]:
                    raise InputError(f"{path}, line {number}: another table begins. Give each in a file of its own.")
                continue
            if not rows and len(row) >= needed and _is_row_of_units([row[place] for place in places.values()]):
                notes = {
                    name: notes[name] or note_of(row[place]) or row[place].strip(" -") for name, place in places.items()
                }
            elif len(row) < needed or "".join(row[len(header) :]).strip():
                bad_rows.report(path, number, f"{len(row)} cells where the header has {len(header)}")
            elif end > number and any("\n" in row[place] for place in places.values()):
                bad_rows.report(path, number, f"a quote is not closed until line {end}")
            else:
                numbers.append(number)
                rows.append(row)
    except csv.Error as error:
        raise InputError(f"{path}, line {end + 1}: {error}. Check the quotes on that line.") from None
    columns = {name: [row[place].strip() for row in rows] for name, place in places.items()}
    return Table(numbers, columns, notes, delimiter)


def has_header(text: str, required: Sequence[str]) -> bool:
    try:
        _find_header(unicodedata.normalize("NFKC", text).replace("\0", "").split("\n"), "", required)
    except (NoHeaderError, csv.Error):
        return False
    return True


def _check_other_columns(header: Sequence[str], used: Collection[int], optional: Sequence[str], path: object) -> None:
    others = [heading for place, heading in enumerate(header) if place not in used and heading.strip()]
    for heading in others:
        if key_of(heading) in _COLUMNS_OF_UNITS:
            raise InputError(
                f"{path} has a column {quoted(heading)}, which is not read. Put the unit or the zone in each heading "
                "instead, as in m1 (kB/s) or time (UTC+9), and remove that column."
            )
        if meant := next((name for name in optional if key_of(heading).startswith(key_of(name))), None):
            logger.warning("%s: the column %s is not read. If it is %s, name it so", path, quoted(heading), meant)


def _is_header(cells: Sequence[str], required: Sequence[str]) -> bool:
    # The first test spares a million rows the second.
    return not any(cell[:1].isdigit() for cell in cells) and {*map(key_of, required)} <= {*map(key_of, cells)}


def _is_row_of_units(cells: Sequence[str]) -> bool:
    notes = [note_of(cell) or cell.strip() for cell in cells]
    return any(unit_in(note) or note == "%" for note in notes) and not any(note[:1].isdigit() for note in notes)


def _find_header(lines: list[str], path: object, required: Sequence[str]) -> tuple[int, str, list[str]]:
    closest, missing = "", list(required)
    for number, line in enumerate(lines[:_MAX_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line[:65536]], delimiter=delimiter, skipinitialspace=True), [])
            keys = {key_of(cell) for cell in cells}
            absent = [name for name in required if key_of(name) not in keys]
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
