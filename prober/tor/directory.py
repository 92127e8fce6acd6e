"""The network as the scanner knows it: the consensus in force, joined with the descriptors."""

import ipaddress
import math
import time
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from estimator.dirspec.consensus import Consensus, RouterStatus, parse_consensus
from estimator.log.record import Record
from prober.tor.client import TorClient
from prober.tor.descriptors import Descriptor, parse_descriptor


@dataclass(frozen=True)
class Relay:
    status: RouterStatus
    descriptor: Descriptor | None
    p: tuple[float, float, float]
    address_is_telling: bool = False

    @property
    def fingerprint(self) -> str:
        return self.status.fingerprint

    @property
    def weight(self) -> float:
        return self.status.weight

    @property
    def is_described(self) -> bool:
        return self.descriptor is not None

    @property
    def host(self) -> str:
        """Equal for relays that are taken to be on one machine."""
        return self.status.address if self.address_is_telling else self.fingerprint

    @property
    def bucket_rate(self) -> float:
        return self.descriptor.bucket_rate if self.descriptor else math.inf

    @cached_property
    def circles(self) -> tuple[str, ...]:
        """Names for its /24, its IPv6 /48 and its family, within which relays are more likely to share a link."""
        prefixes = _public_prefix(self.status.address, 24), _public_prefix(self.status.ipv6_address, 48)
        family = self.descriptor.family if self.descriptor else frozenset()
        keys = [member for member in family if member[0] == ":"]
        first_member = min(keys or [self.fingerprint, *family]) if family else ""
        return tuple(filter(None, (*prefixes, first_member)))

    @cached_property
    def _subnet(self) -> str:
        """The /16 of a public address. On a private network, all relays are neighbours."""
        return _public_prefix(self.status.address, 16) or self.host

    def related_to(self, other: "Relay") -> bool:
        """One relay's declaration is enough, since a helper that names the target might favour it."""
        return self.is_near(other) or self._claims(other) or other._claims(self)

    def is_near(self, other: "Relay") -> bool:
        """Whether the two may be behind one link."""
        return self._subnet == other._subnet

    def _claims(self, other: "Relay") -> bool:
        family = self.descriptor.family if self.descriptor else frozenset()
        theirs = other.descriptor.family if other.descriptor else frozenset()
        named = other.fingerprint in family or other.status.nickname.lower() in family
        return named or any(member[0] == ":" for member in family & theirs)

    def record(self, **fields: Any) -> Record:
        descriptor = self.descriptor or Descriptor()
        return Record.about(
            self.fingerprint,
            p_guard=self.p[0],
            p_middle=self.p[1],
            p_exit=self.p[2],
            nickname=self.status.nickname,
            address=self.status.address,
            weight=self.status.weight,
            unmeasured=self.status.unmeasured,
            ed25519=descriptor.ed25519,
            advertised=descriptor.advertised,
            observed=descriptor.observed,
            **fields,
        )


def _public_prefix(address: str, length: int) -> str:
    try:
        return str(ipaddress.ip_network((address, length), False)) if ipaddress.ip_address(address).is_global else ""
    except ValueError:
        return ""


class Network:
    """A snapshot, which never changes."""

    def __init__(self, consensus: Consensus, descriptors: Mapping[str, Descriptor]) -> None:
        self.consensus = consensus
        counts = Counter(status.address for status in consensus.relays)
        # A private network may have all its relays on one address, or more than the eight that tor allows in public.
        telling = {address for address, count in counts.items() if count <= 8 and 2 * count < counts.total()}
        self.relays = {
            status.fingerprint: Relay(
                status, descriptors.get(status.fingerprint), (p[0], p[1], p[2]), status.address in telling
            )
            for status, p in zip(consensus.relays, consensus.probabilities.tolist(), strict=True)
        }

    @property
    def has_expired(self) -> bool:
        """tor serves its last consensus however old that is."""
        return time.time() > self.consensus.valid_until

    @cached_property
    def hosts(self) -> Mapping[str, list[str]]:
        """The fingerprints on each."""
        hosts: dict[str, list[str]] = {}
        for relay in self.relays.values():
            hosts.setdefault(relay.host, []).append(relay.fingerprint)
        return hosts

    @cached_property
    def has_measured_weights(self) -> bool:
        """A new test network's weights are its relays' own guesses, or one figure for all."""
        return len({status.weight for status in self.consensus.relays if not status.unmeasured}) > 1

    def measurable(self, dedicated_helpers: Collection[str]) -> dict[str, Relay]:
        """Authorities are left out because votes ignore their measurements, and dedicated helpers by choice."""
        return {
            fingerprint: relay
            for fingerprint, relay in self.relays.items()
            if "Authority" not in relay.status.flags and fingerprint not in dedicated_helpers
        }

    def described_share(self) -> float:
        return sum(relay.descriptor is not None for relay in self.relays.values()) / max(len(self.relays), 1)


class Directory:
    """Keeps a Network up to date from a tor client's events."""

    def __init__(self, client: TorClient) -> None:
        self._client = client
        self._descriptors: dict[str, Descriptor] = {}
        self._network: Network | None = None

    def refresh(self) -> Network | None:
        """The same object as last time if nothing changed; None until tor has a consensus."""
        client, known = self._client, self._network
        consensus = known.consensus if known else None
        if consensus is None or client.consensus_changed.is_set():
            client.consensus_changed.clear()
            if text := client.consensus():
                consensus = parse_consensus(text, "tor's consensus")
        if consensus is None:
            return None
        stale = {client.new_descriptors.pop() for _ in range(len(client.new_descriptors))}
        if known and consensus is known.consensus and not stale:
            return known
        listed = {status.fingerprint for status in consensus.relays}
        self._descriptors = {relay: found for relay, found in self._descriptors.items() if relay in listed}
        # One request for each relay, since one for all would hold up every stream's attachment.
        for relay in (listed - self._descriptors.keys()) | (listed & stale):
            if text := client.info(f"desc/id/{relay}"):
                self._descriptors[relay] = parse_descriptor(text)
        self._network = Network(consensus, self._descriptors)
        return self._network
