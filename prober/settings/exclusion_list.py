"""Reads `scanner.exclude`: the relays whose owners want fewer visits, or none."""

import ipaddress
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from estimator.errors import InputError, quoted
from estimator.parsing.settings import read_settings_text
from estimator.parsing.values import parse_duration, parse_fingerprint

Prefix = ipaddress.IPv4Network | ipaddress.IPv6Network

_INTERVAL = re.compile(r"(.{1,200}?)[\s,;]+(?:every\s+)?([\d.]{1,9}\s*(?:days?|d|hours?|h))", re.IGNORECASE)
_WITH_PORT = re.compile(r"\[(.*)\](?::\d+)?|([\d.]+):\d+")
_HOW = "Write a fingerprint, an address or a prefix, and after it `every 30d` if the relay may be visited so often."


@dataclass(frozen=True)
class Exclusion:
    subject: str | Prefix
    """A fingerprint, or addresses."""
    interval: float = math.inf
    """The least time between two visits. If it is infinite, the relay is no helper either."""


def parse_exclusion(text: str) -> Exclusion | None:
    if subject := _subject(text := text.strip()):
        return Exclusion(subject)
    match = _INTERVAL.fullmatch(text)
    return Exclusion(subject, parse_duration(match[2])) if match and (subject := _subject(match[1])) else None


def read_exclusions(path: Path) -> Iterator[Exclusion | InputError]:
    """A faulty line is yielded as an error, since it must not cost the others. Raises InputError for the whole file."""
    if not path.is_file():
        raise InputError(
            f"scanner.exclude has {quoted(str(path))}, which is no fingerprint, address or file. "
            f"{_HOW} Or make the file."
        )
    for number, line in enumerate(read_settings_text(path).splitlines(), 1):
        if text := line.partition("#")[0].strip():
            yield parse_exclusion(text) or InputError(
                f"{path}, line {number}: {quoted(text)} is not understood. {_HOW}"
            )


def _subject(text: str) -> str | Prefix | None:
    text = text.strip("\"',; \t\u00a0")
    bare = match[1] or match[2] if (match := _WITH_PORT.fullmatch(text)) else text
    try:
        return ipaddress.ip_network(bare, strict=False)
    except ValueError:
        try:
            return parse_fingerprint(text)
        except InputError:
            return None
