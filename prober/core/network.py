"""What a driver tells the core of the network. Real tor's comes from the consensus and the descriptors."""

from collections import defaultdict
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Protocol

from estimator.arrays import Array
from estimator.log.record import Record

Position = Literal["first", "middle", "last"]
"""Where a target stands on its probes' circuits. Only a target in the middle has three hops."""


class Relay(Protocol):
    @property
    def fingerprint(self) -> str: ...

    @property
    def weight(self) -> float:
        """Its consensus weight, in bytes/s."""

    @property
    def host(self) -> str:
        """Equal for relays that are taken to be on one machine."""

    @property
    def circles(self) -> tuple[str, ...]:
        """Names for its subnets and its family, within which relays are more likely to share a link."""

    @property
    def bucket_rate(self) -> float:
        """Its rate limit, if probes can spend its burst within a visit. Otherwise infinite."""

    @property
    def is_described(self) -> bool:
        """Whether we have its descriptor, without which no circuit can be built."""

    def record(self, **fields: Any) -> Record:
        """A log record with these fields, and with what the directory says of the relay."""


@dataclass(frozen=True)
class NetworkView:
    """A snapshot. A driver makes a new one when the network has changed."""

    relays: Mapping[str, Relay]
    """All that could be measured, by fingerprint."""
    exits: Container[str]
    """Those that can be the last hop to our destination."""
    connections: Mapping[Position, int]
    """The most connections that one probe can have to a target in each position."""
    signs: Callable[[Sequence[str]], Array]
    """What these relays now say of themselves, as an array of `order.SIGNS`."""
    intervals: Mapping[str, float] = field(default_factory=dict)
    """The least time between two visits, where a relay's owner asked for one. An infinite one excludes the relay."""

    @cached_property
    def hosts(self) -> Mapping[str, list[Relay]]:
        """The relays on each machine."""
        hosts = defaultdict(list)
        for relay in self.relays.values():
            hosts[relay.host].append(relay)
        return hosts
