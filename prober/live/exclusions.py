"""Keeps the exclusions up to date while the scanner runs, and applies them to the network."""

import contextlib
import copy
import ipaddress
import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from estimator.errors import InputError
from prober.settings.exclusion_list import Exclusion, Prefix, parse_exclusions, read_exclusions
from prober.tor.directory import Network

logger = logging.getLogger(__name__)

_Relay = tuple[str, str, str]
"""Its fingerprint, and its IPv4 and IPv6 address."""


class Exclusions:
    """Raises InputError if an entry or a file's line is faulty. Faults that appear later are warnings."""

    def __init__(self, entries: Sequence[str]) -> None:
        parsed = {entry: parse_exclusions(entry) for entry in entries}
        self._given = {exclusion for exclusions in parsed.values() for exclusion in exclusions}
        self._files: dict[Path, set[Exclusion]] = {Path(entry): set() for entry in parsed if not parsed[entry]}
        self._versions: dict[Path, object] = {}
        self._applied: tuple[Network, Network] | None = None
        self.intervals: dict[str, float] = {}
        """The least time between two visits, for each relay of the last network that has one."""
        for fault in self._reread():
            raise fault

    def applied(self, network: Network) -> Network:
        """The network without its excluded relays. It is the same object as last time, if nothing has changed."""
        for fault in self._reread():
            logger.warning("%s Meanwhile, what that file excluded before stays excluded", fault)
        if not self._applied or self._applied[0] is not network:
            statuses = (relay.status for relay in network.relays.values())
            names = ((relay.fingerprint, relay.address, relay.ipv6_address) for relay in statuses)
            self.intervals, allowed = self.intervals_of(names), network
            if math.inf in self.intervals.values():
                allowed = copy.copy(network)
                allowed.relays = {f: relay for f, relay in network.relays.items() if self.intervals.get(f) != math.inf}
            self._applied = network, allowed
        return self._applied[1]

    def _reread(self) -> Iterator[InputError]:
        for path, earlier in self._files.items():
            version: object = "missing"
            with contextlib.suppress(OSError, ValueError):
                version = (stat := path.stat()).st_mtime_ns, stat.st_ctime_ns, stat.st_size, stat.st_ino
            if version != self._versions.get(path):
                try:
                    lines = list(read_exclusions(path))
                except InputError as error:
                    lines = [error]
                faults = [line for line in lines if isinstance(line, InputError)]
                found = {line for line in lines if isinstance(line, Exclusion)}
                self._files[path], self._versions[path] = found | earlier if faults else found, version
                self._applied = None
                yield from faults[:1]

    def intervals_of(self, relays: Iterable[_Relay]) -> dict[str, float]:
        strictest = {e.subject: e.interval for e in sorted(self._given.union(*self._files.values()), key=_interval)}
        lengths = {(subject.version, subject.prefixlen) for subject in strictest if not isinstance(subject, str)}
        found = {
            relay[0]: max(strictest.get(name, 0.0) for name in _names(relay, lengths))
            for relay in (relays if strictest else ())
        }
        return {relay: interval for relay, interval in found.items() if interval}


def _interval(exclusion: Exclusion) -> float:
    return exclusion.interval


def _names(relay: _Relay, lengths: Iterable[tuple[int, int]]) -> Iterator[str | Prefix]:
    """Its fingerprint, and its prefixes of those versions and lengths."""
    fingerprint, ipv4, ipv6 = relay
    yield fingerprint
    for version, length in lengths:
        with contextlib.suppress(ValueError):
            yield ipaddress.ip_network((ipv4 if version == 4 else ipv6, length), strict=False)
