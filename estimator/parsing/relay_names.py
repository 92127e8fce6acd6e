"""Finds the relay that someone means by a nickname, a fingerprint or the start of one."""

import difflib
from collections.abc import Iterable, Mapping

from estimator.errors import InputError, quoted
from estimator.parsing.values import printable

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
