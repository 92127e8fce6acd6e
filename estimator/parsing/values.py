"""Rates, durations and fingerprints as people type them."""

import math
import re

from estimator.errors import InputError, quoted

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
    return match[1]


def parse_nickname(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9]{1,19}", text.strip()):
        raise InputError(f"{quoted(text)} is not a nickname of 1 to 19 letters and digits.")
    return text.strip()


def format_rate(rate: float) -> str:
    for unit, size in (("GB/s", 1e9), ("MB/s", 1e6), ("kB/s", 1e3)):
        if rate >= size:
            return f"{rate / size:.4g} {unit}"
    return f"{rate:.4g} B/s"


def format_size(size: float) -> str:
    unit, scale = next(
        (u, s) for u, s in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)) if size >= s or s == 1e3
    )
    return f"{size / scale:.3g} {unit}".replace("1e+03", "1000")


def printable(text: str) -> str:
    """`text` without what a terminal would take as a command."""
    return text if text.isprintable() else "".join(c if c.isprintable() else "?" for c in text)
