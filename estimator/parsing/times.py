"""Dates as people and spreadsheets write them. A time without a zone is UTC, unless its heading names one."""

import re
import warnings
from collections.abc import Callable, Collection
from datetime import UTC, datetime, tzinfo

from estimator.errors import AmbiguousError, InputError, quoted

MAX_TIME = 253402300799.0  # The end of the year 9999.

_NUMBER = re.compile(r"\d+(?:[.,]\d+)?(?:[eE]\+?\d{1,2})?")
_COMPACT = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d(?:[0-2]\d[0-5]\d[0-5]\d)?")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(?:\d{4}|\d{2})(?!\d)")
_SERIAL_OF_1970 = 25569


class TimeReader:
    """Reads one column of times; the whole column settles what one cell leaves open."""

    def __init__(self, cells: Collection[str], zone: Callable[[], tzinfo] = lambda: UTC) -> None:
        """`zone` is asked only for a time that needs one."""
        self._zone = zone
        dates = [match for cell in cells if (match := _DAY_AND_MONTH.match(cell))]
        self._day_first: bool | None = None
        if any(int(date[1]) > 12 or date[2] == "." for date in dates):
            self._day_first = True
        elif any(int(date[3]) > 12 for date in dates):
            self._day_first = False
        numbers = [float(cell.replace(",", ".")) for cell in cells if _NUMBER.fullmatch(cell)]
        # Spreadsheets count days; as Unix times, these would all fall on the morning of 1 January 1970.
        self._counts_days = all(36526 <= number < 73051 for number in numbers)

    def read(self, cell: str) -> float:
        try:
            seconds = self._number(cell) if _NUMBER.fullmatch(cell) else self._date(cell)
        except InputError:
            raise
        except (ValueError, ArithmeticError, IndexError, TypeError, Warning):
            seconds = -1
        if not 0 <= seconds <= MAX_TIME:
            raise InputError(f"{quoted(cell)} is not a time; write it like 2026-01-31T14:00:00Z")
        return seconds

    def _number(self, cell: str) -> float:
        if _COMPACT.fullmatch(cell):
            return datetime.strptime(cell.ljust(14, "0"), "%Y%m%d%H%M%S").replace(tzinfo=self._zone()).timestamp()
        number = float(cell.replace(",", "."))
        if self._counts_days:
            on_the_wall = datetime.fromtimestamp(round((number - _SERIAL_OF_1970) * 86400), UTC)
            return on_the_wall.replace(tzinfo=self._zone()).timestamp()
        while 1e11 < number < 1e20:  # Milliseconds, microseconds or nanoseconds.
            number /= 1000
        return number

    def _date(self, cell: str) -> float:
        try:
            moment = datetime.fromisoformat(cell)
        except ValueError:
            moment = self._spelled_date(cell)
        return (moment if moment.tzinfo else moment.replace(tzinfo=self._zone())).timestamp()

    def _spelled_date(self, cell: str) -> datetime:
        from dateutil import parser

        date = _DAY_AND_MONTH.match(cell)
        if date and self._day_first is None and int(date[1]) != int(date[3]):
            raise AmbiguousError(f"{quoted(cell)} could be day/month or month/day; write dates like 2026-01-31")
        # dateutil reads UTC+2 the POSIX way, as two hours behind.
        text = re.sub(r"\b(?:UTC|GMT)(?=[-+]\d)", "", cell[:80])
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # It only warns of a zone that it does not know.
            first, second = (
                parser.parse(text, default=default, dayfirst=bool(date and self._day_first))
                for default in (datetime(2001, 1, 1), datetime(2002, 3, 3))
            )
        if first != second:
            raise ValueError("the date is incomplete")
        return first


def parse_time(text: str) -> float:
    return TimeReader([text.strip(), "0"]).read(text.strip())


def format_time(seconds: float) -> str:
    """UTC, in the form that bandwidth files use."""
    return datetime.fromtimestamp(int(seconds), UTC).strftime("%Y-%m-%dT%H:%M:%S")
