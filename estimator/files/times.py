"""Reads dates as people and spreadsheets write them, in tables and in flags alike.

A time without a zone is UTC, unless its heading names one. A column is surveyed before it is read, since one cell can
settle what another leaves open: 13/01/2026 shows that 02/01/2026 is in January. What stays open is refused.
"""

import contextlib
import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, tzinfo

from estimator.errors import AmbiguousError, InputError, quoted

MAX_TIME = 253402300799.0  # The end of the year 9999.

_NUMBER = re.compile(r"\d++(?:[.,]\d++)?(?:[eE]\+?\d{1,2})?")
_COMPACT = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)?")
# fromisoformat takes any character between the date and the time, and so would read an offset as a time of day.
_ISO = re.compile(r"\d{4}[-\dW]{3,6}(?:[Tt ]\d\d(?::?\d\d(?::?\d\d(?:[.,]\d++)?)?)?(?:Z|[-+]\d\d(?::?\d\d)?)?)?")
# As in the names of CollecTor's files and of bandwidth files.
_STAMP = re.compile(r"(\d{4}-?\d\d-?\d\d)[-_](\d\d)-?(\d\d)-?(\d\d)")
_DAY_AND_MONTH = re.compile(r"(?<![\d:./-])(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?!\d)")
_YEAR_AND_MONTH = re.compile(r"(?<!\d)\d{4}[./ -](\d{1,2})[./ -]\d")
_CLOCK = re.compile(r"(?<![-+\d:])\d{1,2}(?::\d\d)+|\d\s?[ap]\.?m\b|\dh", re.IGNORECASE)
_OFFSET_AT_THE_END = re.compile(r"(?:\+\d\d?:?\d{0,2}|-\d\d?:\d\d|\s-\d+)$")
_DATE_AND_HOUR = re.compile(r"20\d\d(?:0[1-9]|1[0-2])[0-3]\d[0-2]\d")
# Spreadsheets count days, and these are the years 2000 to 2099. As seconds, they are 10 to 20 hours into an experiment.
_SPREADSHEET_DAYS = 36526, 73051
_CURE = "write dates like 2026-01-31"


class TimeReader:
    """Reads one column of times."""

    def __init__(
        self, zone: Callable[[], tzinfo] = lambda: UTC, unit: Callable[[], float | None] = lambda: None
    ) -> None:
        """`unit` gives the seconds in one unit of a number, if the heading says. Each is asked only when needed."""
        self._zone, self._unit = zone, unit
        # Whether every number in the column so far could be meant in that way.
        self._may_count_days = self._may_be_date_and_hour = True
        # What some date in the column has shown.
        self._has_day_first = self._has_month_first = False

    def survey(self, cells: Iterable[str]) -> None:
        """Give it all of the column, in any number of parts, before reading any of it."""
        for cell in cells:
            if _NUMBER.fullmatch(cell):
                earliest, latest = _SPREADSHEET_DAYS
                self._may_count_days &= earliest <= float(cell.replace(",", ".")) < latest
                self._may_be_date_and_hour &= bool(_DATE_AND_HOUR.fullmatch(cell))
            elif date := _DAY_AND_MONTH.search(cell[:80]):
                first, mark, second = int(date[1]), date[2], int(date[3])
                self._has_month_first |= second > 12 >= first
                self._has_day_first |= second <= 12 and (first > 12 or mark == ".")

    def read(self, cell: str) -> float:
        try:
            seconds = self._number(cell) if _NUMBER.fullmatch(cell) else self._placed(self._date(cell), cell)
        except InputError:
            raise
        except (ValueError, ArithmeticError, IndexError, TypeError):
            seconds = -1
        if not 0 <= seconds <= MAX_TIME:
            raise InputError(f"{quoted(cell)} is not a time; write it like 2026-01-31T14:00:00Z")
        return seconds

    def _placed(self, moment: datetime, cell: str) -> float:
        if moment.tzinfo:
            return moment.timestamp()
        one, other = (moment.replace(tzinfo=self._zone(), fold=fold).timestamp() for fold in (0, 1))
        if one != other:
            raise InputError(f"{quoted(cell)} falls in the hour when that zone's clocks change; add its offset")
        return one

    def _number(self, cell: str) -> float:
        if _COMPACT.fullmatch(cell):
            return self._placed(datetime.strptime(cell.ljust(14, "0"), "%Y%m%d%H%M%S"), cell)
        number = float(cell.replace(",", "."))
        if unit := self._unit():
            return number * unit
        if self._may_be_date_and_hour:
            raise AmbiguousError(
                f"{quoted(cell)} could be a date and an hour or a Unix time; write it like 2026-01-31T14:00"
            )
        if self._may_count_days:
            raise AmbiguousError(
                f"{quoted(cell)} could be a spreadsheet's date or a number of seconds; format it as a date like "
                "2026-01-31 14:00, or name the column time (s)"
            )
        while 1e11 < number < 1e20:  # Milliseconds, microseconds or nanoseconds.
            number /= 1000
        return number

    def _check_order(self, cell: str, date: re.Match[str]) -> None:
        """Raises AmbiguousError unless the column shows which of the date's numbers is the day, and which the year."""
        first, mark, second, year = date.groups()
        if self._has_day_first and self._has_month_first:
            raise AmbiguousError(f"the column of {quoted(cell)} has both day/month and month/day; {_CURE}")
        # Nobody writes the year first with points, or follows it with the day.
        if len(year) == 2 and mark != "." and not self._has_month_first:
            raise AmbiguousError(f"{quoted(cell)} could begin or end with its year; {_CURE}")
        if not self._has_day_first and not self._has_month_first and int(first) != int(second):
            raise AmbiguousError(f"{quoted(cell)} could be day/month or month/day; {_CURE}")

    def _date(self, cell: str) -> datetime:
        text = "{}T{}{}{}".format(*stamp.groups()) if (stamp := _STAMP.fullmatch(cell)) else cell
        if _ISO.fullmatch(text):
            with contextlib.suppress(ValueError):
                return datetime.fromisoformat(text)
        return self._spelled_date(cell)

    def _spelled_date(self, cell: str) -> datetime:
        """dateutil makes something of nearly any text, so what it would misread is refused first."""
        from dateutil import parser

        def zone_named(name: str | None, offset: int | None) -> int | None:
            if name and offset is None:
                raise InputError(f"{quoted(cell)} has a zone that is not read; write its offset, like -07:00")
            return offset

        # It reads UTC+2 the POSIX way, as two hours behind, and an hour with a point as a fraction of one.
        text = re.sub(r"(?i)\b(?:UTC|GMT)\s?(?=[-+]\d)", " ", " ".join(cell.replace("\u2212", "-").split())[:81])
        text = re.sub(r"(?<=\d[ T])(\d\d?)\.(\d\d)(?:\.(\d\d))?$", lambda m: ":".join(filter(None, m.groups())), text)
        date, year_first, clocks = _DAY_AND_MONTH.search(text), _YEAR_AND_MONTH.search(text), _CLOCK.findall(text)
        if date:
            self._check_order(cell, date)
        is_swapped = year_first and not date and int(year_first[1]) > 12
        has_stray_zone = re.search(r"[A-Z]{3,5}[-+]\d\d?(?::?\d\d)?$", text) or (
            not clocks and _OFFSET_AT_THE_END.search(text)
        )
        if len(text) > 80 or len(clocks) > 1 or is_swapped or has_stray_zone:
            raise ValueError("the date is malformed")
        first, second = (
            parser.parse(text, default=default, dayfirst=bool(date and self._has_day_first), tzinfos=zone_named)
            for default in (datetime(2001, 1, 1), datetime(2002, 3, 3))
        )
        if first != second or (not clocks and first.time() != datetime.min.time()):
            raise ValueError("the date is incomplete")
        return first


def parse_time(text: str) -> float:
    """One time alone, which has no column to say what it leaves open."""
    reader, text = TimeReader(), text.strip()
    reader.survey([text])
    return reader.read(text)


def format_time(seconds: float) -> str:
    """UTC, in the form that bandwidth files use."""
    return datetime.fromtimestamp(int(seconds), UTC).strftime("%Y-%m-%dT%H:%M:%S")
