"""Numbers, rates, durations and relays' names, as people and spreadsheets write them.

Each `parse_` function returns the value, or raises InputError with an example of what to write. What could be read in
two ways, such as 1,234 or 13kb/s, is refused.
"""

import difflib
import math
import re
import sys
from collections.abc import Iterable, Mapping

from estimator.errors import AmbiguousError, InputError, quoted

MONTH = 31 * 86400
"""The longest one, so that a monthly budget holds in every month."""
_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_QUANTITY = r"\s*+([-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d{1,2})?)\s*+"
_BYTES = re.compile(_QUANTITY + r"(?i:([kmgt]i?)?)((?i:bytes?|bits?)|B|b)?(?:/s|ps)?\s*")
_DURATION = re.compile(_QUANTITY + r"(s|sec|seconds?|m|min|minutes?|h|hours?|d|days?|w|weeks?)?\s*", re.IGNORECASE)
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_BUDGET = re.compile(r"(.{1,50}?[a-z])(?:\s*+/|\s++(?:per|an?|each)\s)\s*+(\w+?)s?", re.IGNORECASE)
_SPANS = {"h": 3600, "hour": 3600, "d": 86400, "day": 86400, "week": 7 * 86400, "mo": MONTH, "month": MONTH}
_FINGERPRINT = re.compile(r"\$?([0-9A-F]{40})(?:[~=]\w*)?")


def parse_bytes(text: str) -> float:
    """Bytes or bytes/s from `13000`, `13kB/s`, `2 MiB` or `100 Mbit/s`."""
    match = _BYTES.fullmatch(text)
    if not match or match[1].startswith("-"):
        raise InputError(f"{quoted(text)} is not a rate or size of 0 or more. Write it like 13000 or 13kB/s.")
    number, prefix, unit = match.groups()
    if unit == "b":
        raise InputError(f"{quoted(text)} could be bits or bytes. Write kB/s for bytes or kbit/s for bits.")
    return float(number) * _PREFIXES[(prefix or "").lower()] / (8 if "bit" in (unit or "").lower() else 1)


def parse_duration(text: str) -> float:
    """Seconds from `90`, `15min`, `1h`, `28 days` or `4 weeks`."""
    match = _DURATION.fullmatch(text)
    if not match or match[1].startswith("-"):
        raise InputError(f"{quoted(text)} is not a duration. Write it like 90s, 15min, 1h or 28d.")
    number, unit = match[1], match[2] or "s"
    if unit == "M":
        raise InputError(f"{quoted(text)} could be minutes or months. Write it like 15min or 30d.")
    return float(number) * _SECONDS[unit[0].lower()]


def parse_budget(text: str) -> float:
    """Bytes/s from `100 GB/day` or `3 TB a month`, and infinity from `none`."""
    if (text := text.strip()).lower() in ("none", "unlimited", "off"):
        return math.inf
    if not (match := _BUDGET.fullmatch(text)) or match[2].lower() not in _SPANS:
        raise InputError(f'{quoted(text)} is not a budget. Write it like "100 GB/day", "3 TB/month" or "none".')
    if (rate := parse_bytes(match[1]) / _SPANS[match[2].lower()]) < 1e6 / 86400:
        raise InputError(f'{quoted(text)} is too little to visit any relay. For no limit, write "none".')
    return rate


def parse_fingerprint(text: str) -> str:
    """40 upper-case hex digits, from any of the forms in which tor shows them."""
    match = _FINGERPRINT.fullmatch("".join(text.replace(":", "").split()).upper().lstrip("'"))
    if not match:
        raise InputError(f"{quoted(text)} is not a fingerprint of 40 hex digits" if text.strip() else "no fingerprint")
    return sys.intern(match[1])  # Tables find an identical string much sooner than an equal one.


def parse_nickname(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9]{1,19}", text.strip()):
        raise InputError(f"{quoted(text)} is not a nickname of 1 to 19 letters and digits.")
    return text.strip()


def format_rate(rate: float) -> str:
    for unit, size in (("GB/s", 1e9), ("MB/s", 1e6), ("kB/s", 1e3)):
        if rate >= size:
            return f"{rate / size:.4g} {unit}"
    return f"{rate:.0f} B/s"


def format_size(size: float) -> str:
    """To three significant digits."""
    rounded = float(f"{size:.3g}")
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if rounded >= scale:
            return f"{rounded / scale:g} {unit}"
    return f"{rounded / 1e3:g} kB"


def printable(text: str) -> str:
    """`text` without what a terminal would take as a command."""
    return text if text.isprintable() else "".join(c if c.isprintable() else "?" for c in text)


# Numbers in any locale

_SPACERS = str.maketrans({**dict.fromkeys(" \u00a0\u202f\u2009'\u2019_", ""), "\u2212": "-"})
# Such as 1,234 or 12.500: the mark could be a decimal mark, or could group thousands.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{2,3}})*\{mark}\d{{3}}") for mark in ".,"}
_OTHER = {".": ",", ",": "."}


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that the first unambiguous cell shows, if there is one."""
    for cell in cells:
        text = cell.translate(_SPACERS)
        last = max(text.rfind("."), text.rfind(","))
        if last >= 0 and not _EITHER.fullmatch(text) and text[last - 1 : last].isdigit():
            return _OTHER[text[last]] if _GROUPED[text[last]].fullmatch(text) else text[last]
    return None


def parse_number(cell: str, mark: str | None) -> float:
    """A finite number. `mark` is the file's decimal mark, or None if nothing in the file tells."""
    try:
        value = float(cell) if mark == "." else _localised(cell, mark)
    except ValueError:
        value = _localised(cell, mark)
    if not math.isfinite(value):
        raise InputError(f"{quoted(cell)} is not a finite number")
    return value


def _localised(cell: str, mark: str | None) -> float:
    text = cell.translate(_SPACERS)
    if text.endswith("%") and text.count("%") == 1:
        return _localised(text[:-1], mark) / 100
    if _EITHER.fullmatch(text):
        if mark is None:
            raise AmbiguousError(
                f"{quoted(cell)} is ambiguous: its mark could be decimal or group thousands. "
                "Save the numbers without thousands separators, or with another number of decimals"
            )
    else:
        mark = decimal_mark([text]) or mark or "."
    whole, point, fraction = text.partition(mark)
    if _GROUPED[_OTHER[mark]].fullmatch(whole):
        whole = whole.replace(_OTHER[mark], "")
    try:
        return float(f"{whole}.{fraction}" if point else whole)
    except ValueError:
        raise InputError(f"{quoted(cell)} is not a number" if text else "the cell is empty") from None


# The relay that someone means

_MOST_CANDIDATES, _LEAST_DIGITS = 10, 4


def find_relay(asked: str, nicknames: Mapping[str, str], place: str) -> str:
    """Returns a key of `nicknames`, which are by fingerprint. Raises InputError unless exactly one relay fits."""
    name = asked.strip().lower()
    digits = "".join(asked.replace(":", " ").split()).upper().lstrip("$").partition("~")[0].partition("=")[0]
    found = [relay for relay, nickname in nicknames.items() if nickname and nickname.lower() == name]
    found = found or [relay for relay in nicknames if len(digits) >= _LEAST_DIGITS and relay.startswith(digits)]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"{len(found)} relays fit {quoted(asked)}. Give a fingerprint:{_listing(found, nicknames)}")
    lowered = {relay: nickname.lower() for relay, nickname in nicknames.items()}
    close = difflib.get_close_matches(name[:100], sorted({*lowered.values()} - {""}), _MOST_CANDIDATES)
    alike = [relay for nickname in close for relay in nicknames if lowered[relay] == nickname]
    alike += [relay for relay in nicknames if name and name in lowered[relay] and lowered[relay] not in close]
    cure = "Give its nickname or its fingerprint."
    if candidates := alike or (list(nicknames) if len(nicknames) <= 2 * _MOST_CANDIDATES else []):
        cure = f"Did you mean one of these?{_listing(candidates, nicknames)}"
    raise InputError(f"No relay in {place} is {quoted(asked)}. {cure}")


def _listing(relays: Iterable[str], nicknames: Mapping[str, str]) -> str:
    lines = [f"\n  {relay} {printable(nicknames[relay][:19])}".rstrip() for relay in relays]
    more = f"\n  and {len(lines) - _MOST_CANDIDATES} more" if len(lines) > _MOST_CANDIDATES else ""
    return "".join(lines[:_MOST_CANDIDATES]) + more
