"""Reads `scanner.exclude`: the relays whose owners want fewer visits, or none.

An entry is one line. It names relays in any of the forms in which owners keep them, and may end in an interval:

    192.0.2.0/24 every 20d
    MyFamily $0123...,$4567...
    alder1 0123 4567 ...
"""

import ipaddress
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from estimator.errors import InputError, quoted
from estimator.files.settings import read_settings_text
from estimator.files.values import parse_duration, parse_fingerprint

Prefix = ipaddress.IPv4Network | ipaddress.IPv6Network

_INTERVAL = re.compile(r"[\s,;](?:every\s{1,9})?([\d.]{1,9}\s{0,9}(?:weeks?|w|days?|d|hours?|h))$", re.IGNORECASE)
_WITH_PORT = re.compile(r"\[(.*)\](?::\d+)?|([\d.]+):\d+")
# The options of a torrc, and the line of a descriptor, that list relays.
_KEYWORD = re.compile(r"^\+?(?:MyFamily|NodeFamily|ExcludeNodes|family)\s+", re.IGNORECASE)
_SEPARATOR = re.compile(r"[\s,;\"'\\]+")
_NICKNAME = re.compile(r"[A-Za-z0-9]{1,19}")
_HOW = "Write fingerprints, addresses or prefixes, and after them `every 30d` if the relays may be visited so often."


@dataclass(frozen=True)
class Exclusion:
    subject: str | Prefix
    """A fingerprint, or addresses."""
    interval: float = math.inf
    """The least time between two visits. If it is infinite, the relay is no helper either."""


def parse_exclusions(line: str) -> list[Exclusion]:
    """What one entry excludes. The list is empty unless all of the entry is understood."""
    line, interval = line.strip(), math.inf
    if ending := _INTERVAL.search(line):
        line, interval = line[: ending.start()], parse_duration(ending[1])
    return [Exclusion(subject, interval) for subject in _subjects(line)]


def read_exclusions(path: Path) -> Iterator[Exclusion | InputError]:
    """A faulty line is yielded as an error, since it must not cost the others. Raises InputError for the whole file."""
    if not path.is_file():
        raise InputError(
            f"scanner.exclude has {quoted(str(path))}, which is no fingerprint, address or file. "
            f"{_HOW} Or make the file."
        )
    for number, line in enumerate(read_settings_text(path).splitlines(), 1):
        text = line.partition("#")[0].strip()
        opens_a_list = _KEYWORD.sub("", text) == "\\"
        if text and not opens_a_list:
            yield from (found := parse_exclusions(text))
            if not found:
                yield InputError(f"{path}, line {number}: {quoted(text)} is not understood. {_HOW}")


def _subjects(text: str) -> list[str | Prefix]:
    listing = _KEYWORD.sub("", text)
    words = [word for word in _SEPARATOR.split(listing) if word]
    subjects = [subject for word in words if (subject := _prefix(word) or _fingerprint(word))]
    if len(subjects) == len(words):
        return subjects
    # tor's fingerprint file has a nickname first. In a list, that would be another relay, which we cannot identify.
    if listing == text and _NICKNAME.fullmatch(words[0]) and (named := _fingerprint(" ".join(words[1:]))):
        return [named]
    in_groups = _fingerprint(" ".join(words))
    return [in_groups] if in_groups else []


def _prefix(word: str) -> Prefix | None:
    bare = match[1] or match[2] if (match := _WITH_PORT.fullmatch(word)) else word
    try:
        return ipaddress.ip_network(bare, strict=False)
    except ValueError:
        return None


def _fingerprint(text: str) -> str | None:
    try:
        return parse_fingerprint(text)
    except InputError:
        return None
