"""What a column's heading says besides its name: a unit, a percent sign or a time zone. It is applied or refused."""

import contextlib
import logging
import re
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from estimator.errors import AmbiguousError, InputError, quoted
from estimator.parsing.values import parse_bytes

logger = logging.getLogger(__name__)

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
