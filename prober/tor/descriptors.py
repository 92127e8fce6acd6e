"""The parts of a server descriptor (dir-spec 2.1.1) that a scanner needs."""

import base64
import contextlib
import ipaddress
import math
import re
import sys
from dataclasses import dataclass
from functools import lru_cache

from estimator.interface import MAX_RATE
from estimator.pairs import NO_RATE_LIMIT

_FAMILY_CERT = re.compile(r"^family-cert\n-----BEGIN [^\n]*\n(.*?)-----END", re.MULTILINE | re.DOTALL)
_SIGNING_KEY = slice(44, 76)  # In the certificate's one extension (cert-spec 2.2.1).
# In seconds at the limit. Most bursts are one or two, while tor's default of 1 GiB outlasts any measurement.
_LONGEST_BURST = 10


@dataclass(frozen=True, slots=True)
class Descriptor:
    advertised: float | None = None
    """The operator's limit, bandwidth-avg."""
    observed: float | None = None
    ed25519: str = ""
    family: frozenset[str] = frozenset()
    """Fingerprints, lower-case nicknames, and family keys (which begin with a colon)."""
    policy: tuple[str, ...] = ()
    ipv6_policy: str = "reject 1-65535"
    burst: float | None = None
    """The bytes that the relay may send beyond its limit, after a quiet time."""
    extra_info_digest: str = ""

    @property
    def rate_limit(self) -> float:
        """Infinite if the relay states none."""
        return self.advertised if self.advertised and self.advertised < NO_RATE_LIMIT else math.inf

    @property
    def bucket_rate(self) -> float:
        """The limit, if probes can spend its burst within a measurement. Otherwise infinite."""
        return self.rate_limit if (self.burst or math.inf) <= _LONGEST_BURST * self.rate_limit else math.inf

    def allows(self, host: str, port: int) -> bool:
        """Whether the exit policy admits the destination. For a name, only rules for every address count."""
        if ":" in host:
            verb, _, ports = self.ipv6_policy.partition(" ")
            return any(_matches(f"*:{span}", host, port) for span in ports.split(",")) == (verb == "accept")
        for rule in self.policy:
            if _matches(rule[7:], host, port):
                return rule.startswith("accept")
        return bool(self.policy)


def parse_descriptor(text: str) -> Descriptor:
    values: dict[str, list[str]] = {}
    policy = []
    for line in text.split("\n"):
        if line.startswith(("accept ", "reject ")):
            policy.append(sys.intern(line.strip()))
        elif line.startswith(("bandwidth ", "family ", "master-key-ed25519 ", "ipv6-policy ", "extra-info-digest ")):
            keyword, *words = line.split()
            values[keyword] = words
    rates = [min(float(word), MAX_RATE) for word in values.get("bandwidth", []) if word.isascii() and word.isdigit()]
    family = {sys.intern(word[1:41].upper() if word[0] == "$" else word.lower()) for word in values.get("family", [])}
    for certificate in _FAMILY_CERT.findall(text):
        with contextlib.suppress(ValueError):
            family.add(":" + base64.b64decode(certificate)[_SIGNING_KEY].hex())
    digest = "".join(values.get("extra-info-digest", [])[:1])
    return Descriptor(
        extra_info_digest=digest if re.fullmatch("[0-9A-Fa-f]{40}", digest) else "",
        advertised=rates[0] if len(rates) == 3 else None,
        burst=rates[1] if len(rates) == 3 else None,
        observed=rates[2] if len(rates) == 3 else None,
        ed25519="".join(values.get("master-key-ed25519", [])[:1])[:64],
        family=_shared(frozenset(family)),
        policy=tuple(policy),
        ipv6_policy=sys.intern(" ".join(values.get("ipv6-policy", ())) or Descriptor().ipv6_policy),
    )


@lru_cache(4096)
def _shared(family: frozenset[str]) -> frozenset[str]:
    """Members of a large family then hold one set between them."""
    return family


@lru_cache(65536)
def _matches(pattern: str, host: str, port: int) -> bool:
    addresses, _, ports = pattern.rpartition(":")
    try:
        low, _, high = ports.partition("-")
        if ports != "*" and not int(low) <= port <= int(high or low):
            return False
        if addresses in ("*", "*4", "0.0.0.0/0"):
            return True
        network = ipaddress.ip_network(addresses.replace("[", "").replace("]", ""), strict=False)
        return ipaddress.ip_address(host) in network
    except ValueError:
        return False
