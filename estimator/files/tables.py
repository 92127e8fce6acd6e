"""Reads and writes tables, as spreadsheets save and open them.

A `Table` finds the header among any title lines, and with it the delimiter. A heading may say more than its column's
name: a unit, a percent sign or a time zone. That note is applied or refused, and never passed over.
"""

import contextlib
import csv
import io
import logging
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, timedelta, timezone, tzinfo
from itertools import islice
from zoneinfo import ZoneInfo

from estimator.errors import AmbiguousError, InputError, quoted
from estimator.files.reading import MAX_LINE_BYTES, BadRows
from estimator.files.values import parse_bytes, printable

logger = logging.getLogger(__name__)

_DELIMITERS = ",;\t| "
_MAX_TITLE_LINES, _BATCH_ROWS = 50, 10_000
_NOT_ASCII = re.compile(r"[^\0-\x7f]{1,100}")
# Where a spreadsheet may begin a cell, whichever delimiter it expects, and then the signs that begin a formula.
_BEFORE_A_FORMULA = re.compile(r"(^|[,;|])(?=[\s\"]*+[-=+@\uff0d\uff1d\uff0b\uff20])")
_COLUMNS_OF_UNITS = {"unit", "units", "zone", "timezone", "tz", "utcoffset"}

csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))


class NoHeaderError(InputError):
    def __init__(self, message: str, unrelated: bool = False) -> None:
        super().__init__(message)
        self.unrelated = unrelated
        """Most columns are missing, so this is another kind of file, not a faulty table."""


@dataclass(frozen=True)
class Rows:
    lines: list[int]
    """Each row's line in the file."""
    columns: dict[str, list[str]]


class Table:
    """The named columns, whatever their order, spelling and delimiter, and whatever stands above them.

    It keeps only the file's `blocks` of whole lines, since cells as strings would take ten times their size.
    """

    def __init__(self, blocks: Sequence[bytes], path: object, required: Sequence[str], optional: Sequence[str]) -> None:
        self._blocks, self._path, self._required = blocks, path, required
        titles = list(islice(_lines_of(blocks), _MAX_TITLE_LINES))
        self._start, self._delimiter, self._header = _find_header(titles, path, required)
        self._places: dict[str, int] = {}
        self.notes: dict[str, str] = {}
        """For each column that it has, what the heading says besides the name, such as kB/s in `m1 (kB/s)`.

        A row of units under the headings counts too, once the rows have been read."""
        self.add_columns([*required, *optional])
        _check_other_columns(self._header, self._places.values(), optional, path)
        for number, title in enumerate(titles[: self._start], 1):
            words = re.findall(r"[\w/]+", title[:1000])
            if word := next((word for word in words if unit_in(word) not in (None, 1)), None):
                logger.warning(
                    "%s, line %d names %s, but units count only in headings, as in m1 (kB/s)", path, number, word
                )

    def add_columns(self, names: Iterable[str]) -> None:
        """Has the rows include these columns, as far as the table has them."""
        keys = [key_of(cell) for cell in self._header]
        for name in names:
            if keys.count(key_of(name)) > 1:
                raise InputError(
                    f"{self._path}, line {self._start + 1}: two columns are named {name}. Rename or remove one."
                )
            if key_of(name) in keys:
                self._places[name] = keys.index(key_of(name))
                self.notes[name] = note_of(self._header[self._places[name]])

    def decimal_mark(self, shown: str | None) -> str | None:
        """The one that its cells have `shown`, or else the one that its delimiter leaves."""
        return shown or ("." if self._delimiter == "," else None)

    def batches(self, bad_rows: BadRows) -> Iterator[Rows]:
        rows = self._rows(bad_rows)
        while batch := list(islice(rows, _BATCH_ROWS)):
            columns = {name: [row[place].strip() for _, row in batch] for name, place in self._places.items()}
            yield Rows([number for number, _ in batch], columns)

    def _rows(self, bad_rows: BadRows) -> Iterator[tuple[int, list[str]]]:
        path, header, places, start = self._path, self._header, self._places, self._start
        needed, end, is_first = max(places.values()) + 1, start + 1, True
        lines = (line + "\n" for line in islice(_lines_of(self._blocks), start + 1, None))
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        try:
            for row in reader:
                number, end = end + 1, start + 1 + reader.line_num
                if not "".join(row).strip() or row[0].startswith("#"):
                    continue
                if _is_header(row, self._required):
                    if [(key_of(cell), note_of(cell)) for cell in row] != [(key_of(c), note_of(c)) for c in header]:
                        raise InputError(
                            f"{path}, line {number}: another table begins. Give each in a file of its own."
                        )
                elif is_first and len(row) >= needed and _is_row_of_units([row[place] for place in places.values()]):
                    for name, place in places.items():
                        self.notes[name] = self.notes[name] or note_of(row[place]) or row[place][:200].strip(" -")
                elif len(row) < needed or "".join(row[len(header) :]).strip():
                    bad_rows.report(path, number, f"{len(row)} cells where the header has {len(header)}")
                elif end > number and any("\n" in row[place] for place in places.values()):
                    bad_rows.report(path, number, f"a quote is not closed until line {end}")
                else:
                    is_first = False
                    yield number, row
        except csv.Error as error:
            raise InputError(f"{path}, line {end + 1}: {error}. Check the quotes on that line.") from None


def _lines_of(blocks: Iterable[bytes]) -> Iterator[str]:
    for block in blocks:
        text = block.decode().replace("\0", "").removesuffix("\n")
        # Python takes quadratic time to normalise a long run of combining marks.
        yield from (text if text.isascii() else _NOT_ASCII.sub(_normalised, text)).split("\n")


def _normalised(match: re.Match[str]) -> str:
    return unicodedata.normalize("NFKC", match[0])


def has_header(text: str, required: Sequence[str]) -> bool:
    try:
        _find_header(list(islice(_lines_of([text.encode()]), _MAX_TITLE_LINES)), "", required)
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
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            keys = {key_of(cell) for cell in cells}
            absent = [name for name in required if key_of(name) not in keys]
            if not absent:
                return number, delimiter, cells
            if len(absent) < len(missing):
                closest, missing = f" (line {number + 1} is {quoted(line)})", absent
    raise NoHeaderError(
        f"{path} has no column named {', '.join(missing)}{closest}. It needs a header with {','.join(required)} "
        f"in its first {_MAX_TITLE_LINES} lines.",
        unrelated=len(missing) > 1,
    )


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(map(_inert, header))
    writer.writerows([_inert(cell) for cell in row] for row in rows)
    return output.getvalue()


def _inert(cell: object) -> object:
    """Text gets no line break or tab, and an apostrophe wherever a spreadsheet might run it as a formula."""
    return _BEFORE_A_FORMULA.sub(r"\1'", printable(cell)) if isinstance(cell, str) else cell


# Headings


_ALIASES = {
    **dict.fromkeys(("timestamp", "datetime", "date"), "time"),
    **dict.fromkeys(("flags", "role"), "class"),
    "nodeid": "fingerprint",
    "nick": "nickname",
}
_NOTE = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$|([%\u2030])\s*$")
_A_SECOND = re.compile(r"(?:/|\bper\b|p(?=s$))\s*+s(?:ec(?:ond)?)?\.?$", re.IGNORECASE)
_LIKE_A_UNIT = re.compile(
    r"[/%*\u00d7^]|\d\d|\b[kmgt]i?[bo]?\b|bit|byte|octet|cell|bps|thous|mill|kilo|mega|log|\bper", re.I
)
_PLAIN_SHARES = re.compile(r"|fraction|share|probability|prob|p|0\W+(to\W+)?1")
_LIKE_A_SCALE = re.compile(r"[%\u2030/\d]|pp[mb]|\bper|mill|log|\bbps?\b|basis|thous")
# Words that name a format or a unit. Its letters come in pairs, which no zone's do: MST and HST are not formats.
_PLAIN_TIME = re.compile(
    r"unix|posix|epoch|time(stamp)?|unixtime|(iso|rfc)?(8601|3339)?|(milli)?sec(ond)?s?|[mn\u03bc]?s|utc|gmt|z"
    r"|(yy|mmm?|ddt?|hh|sss?)+z?"
)
_TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "millisec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\u03bcs", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
}
_LONGER_UNIT = re.compile(r"min(ute)?s?|h|(hr|hour)s?|d|days?|weeks?")
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([-+\u2212])\s*(\d\d?)(?::?(\d\d))?", re.IGNORECASE)


def key_of(heading: str) -> str:
    key = re.sub(r"[\W_]", "", _NOTE.sub("", heading[:200]).lower())
    return _ALIASES.get(key, key)


def note_of(heading: str) -> str:
    note = _NOTE.search(heading[:200])
    return (note[1] or note[2] or "").strip() if note else ""


def unit_in(text: str) -> float | None:
    """Bytes/s in a unit such as `kB/sec` or `in Mbit`, if that is all of the text."""
    unit = _A_SECOND.sub("", text[:200].strip().removeprefix("in ")).strip()
    for word, letter in (("kilo", "k"), ("mega", "M"), ("giga", "G")):
        unit = re.sub(word, letter, unit, flags=re.IGNORECASE)
    if re.fullmatch(r"(?i:[kmg]i?)?(?:B|(?i:bytes?|bits?))", unit):
        return parse_bytes(f"1 {unit}")
    return None


def rate_unit(note: str, column: str, path: object) -> float:
    if unit := unit_in(note):
        return unit
    if re.fullmatch(r"(?i:[kmg]i?)?b", _A_SECOND.sub("", note).strip()):
        raise InputError(f"{path}: {column} is in {quoted(note)}, which could be bits or bytes. Write kB/s or kbit/s.")
    if _LIKE_A_UNIT.search(note):
        raise InputError(
            f"{path}: {quoted(note)}, in the heading of {column}, is not a unit like kB/s or Mbit/s. Convert it."
        )
    if note:
        logger.warning(
            "%s: %s, in the heading of %s, is no unit, so the values are bytes/s", path, quoted(note), column
        )
    return 1.0


def share_unit(note: str, column: str, path: object) -> float:
    word = note.lower().removeprefix("in ").strip()
    if word in ("%", "percent", "per cent", "pct", "percentage"):
        return 0.01
    if not _PLAIN_SHARES.fullmatch(word) and _LIKE_A_SCALE.search(word):
        raise InputError(
            f"{path}: {quoted(note)}, in the heading of {column}, is not understood. Write (%), or nothing."
        )
    return 1.0


def time_zone(note: str) -> tzinfo:
    """Of the times that do not name their own."""
    if offset := _OFFSET.fullmatch(note):
        span = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        if span <= timedelta(hours=14):
            return timezone(span if offset[1] == "+" else -span)
    if all(map(_PLAIN_TIME.fullmatch, re.findall(r"\w+", note.lower()))):
        return UTC
    # Abbreviations are left out: IST names three zones, and CET is often written for summer time too.
    if "/" in note:
        with contextlib.suppress(KeyError, ValueError, OSError):
            return ZoneInfo(note)
    raise AmbiguousError(f"{quoted(note)}, in the heading of time, is not a time zone like UTC+9 or Europe/Berlin")


def time_unit(note: str) -> float | None:
    """The seconds in one unit of a time that is a number, or None if the heading names no unit."""
    words = re.findall(r"\w+", note.lower())
    if unit := next((_TIME_UNITS[word] for word in words if word in _TIME_UNITS), None):
        return unit
    if any(map(_LONGER_UNIT.fullmatch, words)):
        raise AmbiguousError(f"{quoted(note)}, in the heading of time, is not read. Give dates, or Unix times")
    return None
