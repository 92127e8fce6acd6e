"""Reads a consensus of either flavour (dir-spec 3.4.1). Signatures are tor's business and are not checked."""

import base64
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from estimator.arrays import Bools, Floats
from estimator.dirspec.bandwidth_weights import position_probabilities
from estimator.errors import InputError, quoted
from estimator.files.reading import MAX_DOCUMENT_BYTES, Source, check_relay_count, read_document
from estimator.files.times import parse_time

_FIRST_LINE = "network-status-version 3"
_BEFORE_A_DOCUMENT = re.compile(f"^(?={_FIRST_LINE})", re.MULTILINE)


@dataclass(slots=True)
class RouterStatus:
    fingerprint: str
    nickname: str
    address: str
    flags: frozenset[str] = frozenset()
    weight: float = 0.0
    """Bytes/s."""
    unmeasured: bool = False
    protocols: str = ""
    ipv6_address: str = ""
    measured: float | None = None
    """In a vote, the scanner's value. The weight is then the relay's own claim."""


@dataclass
class Consensus:
    valid_after: float = 0.0
    fresh_until: float = 0.0
    valid_until: float = 0.0
    relays: list[RouterStatus] = field(default_factory=list)
    params: dict[str, int] = field(default_factory=dict)
    bandwidth_weights: dict[str, int] = field(default_factory=dict)
    authorities: list[str] = field(default_factory=list)
    """The voting authorities' v3 identities."""
    voter: str = ""
    """In a vote, the authority's nickname."""
    scanner: dict[str, str] = field(default_factory=dict)
    """In a vote, the headers of the bandwidth file."""

    def flagged(self, *flags: str) -> Bools:
        return np.array([relay.flags.issuperset(flags) for relay in self.relays], bool)

    @cached_property
    def is_exit(self) -> Bools:
        return self.flagged("Exit") & ~self.flagged("BadExit")

    @cached_property
    def weights(self) -> Floats:
        return np.array([relay.weight for relay in self.relays], float)

    @cached_property
    def probabilities(self) -> Floats:
        """Shape (relays, 3): the chance of being a client's guard, middle and exit."""
        usable = self.weights * self.flagged("Running", "Valid", "Fast")
        return position_probabilities(usable, self.flagged("Guard"), self.is_exit, self.bandwidth_weights)


def is_consensus(text: str) -> bool:
    return _FIRST_LINE in text[:2000]


def read_consensus(path: str | Path) -> Consensus:
    return parse_consensus(read_document(path), path)


def is_vote(text: str) -> bool:
    return bool(re.search(r"^[ \t]*+vote-status ++(?!consensus)", text[:2000], re.MULTILINE))


def consensuses_in(source: Source) -> Iterator[Consensus]:
    """Each one must say when it was in force, and how clients choose among its relays."""
    for text in documents_in(source):
        found = parse_consensus(text, source.name)
        if not found.valid_after or not found.valid_until:
            raise InputError(f"{source.name} lacks its valid-after or valid-until line. Copy the file again.")
        if not found.weights.any():
            lacks = "gives no relay a weight" if found.relays else "lists no relays"
            raise InputError(f"{source.name} {lacks}, so it has no position probabilities. Give another consensus.")
        yield found


def documents_in(source: Source) -> Iterator[str]:
    """Each of the consensuses or votes that were joined in one file."""
    document: list[str] = []
    size = 0
    for block in source.blocks:
        for piece in _BEFORE_A_DOCUMENT.split(block.decode()):
            if piece.startswith(_FIRST_LINE) and any(_FIRST_LINE in earlier for earlier in document):
                yield "".join(document)
                document, size = [], 0
            document.append(piece)
            size += len(piece)
        if size > MAX_DOCUMENT_BYTES:
            raise InputError(f"{source.name} is over the limit of 64 MiB for a consensus. Is it the right file?")
    yield "".join(document)


def parse_consensus(text: str, source: object) -> Consensus:
    if text.count(f"\n{_FIRST_LINE}") + text.startswith(_FIRST_LINE) > 1:
        raise InputError(f"{source} holds several consensuses, where one is needed. Give that one alone.")
    if is_vote(text):
        raise InputError(f"{source} is a vote, whose Bandwidth= figures are the relays' own claims. Give a consensus.")
    if not is_consensus(text):
        raise InputError(f"{source} is not a consensus. Use one from CollecTor, or tor's cached-consensus.")
    return parse_network_status(text, source)


def parse_network_status(text: str, source: object) -> Consensus:
    """A consensus or a vote, which have the same lines."""
    consensus = Consensus()
    whole = False
    for number, line in enumerate(text.split("\n"), 1):
        keyword, _, rest = line.replace("\u00a0", " ").strip().partition(" ")
        if keyword == "directory-signature":
            whole = True
            break
        try:
            _read_line(consensus, keyword, rest)
        except (ValueError, IndexError, OverflowError, InputError):
            raise InputError(f"{source}, line {number}: {quoted(line)} is damaged. Copy the file again.") from None
    if not whole and not consensus.bandwidth_weights:
        raise InputError(f"{source} ends before its footer, so relays are missing. Copy the file again.")
    check_relay_count(len(consensus.relays), source)
    return consensus


def _read_line(consensus: Consensus, keyword: str, rest: str) -> None:
    if keyword == "r":
        words = rest.split()
        identity = base64.b64decode(words[1] + "=", validate=True)
        if len(identity) != 20:
            raise ValueError
        consensus.relays.append(RouterStatus(identity.hex().upper(), words[0], words[-3]))
    elif keyword == "a" and rest.startswith("["):
        consensus.relays[-1].ipv6_address = rest[1:].partition("]")[0]
    elif keyword == "s":
        consensus.relays[-1].flags = _flags(rest)
    elif keyword == "pr":
        consensus.relays[-1].protocols = sys.intern(rest)
    elif keyword == "w":
        values = _integers(rest)
        consensus.relays[-1].weight = 1000.0 * min(max(values.get("Bandwidth", 0), 0), 2**32)
        consensus.relays[-1].unmeasured = "Unmeasured" in values
        if "Measured" in values:
            consensus.relays[-1].measured = 1000.0 * min(max(values["Measured"], 0), 2**32)
    elif keyword in ("valid-after", "fresh-until", "valid-until"):
        setattr(consensus, keyword.replace("-", "_"), parse_time(rest))
    elif keyword in ("params", "bandwidth-weights"):
        setattr(consensus, keyword.replace("-", "_"), _integers(rest))
    elif keyword == "dir-source":
        consensus.authorities.append(rest.split()[1].upper())
        consensus.voter = consensus.voter or rest.split()[0]
    elif keyword == "bandwidth-file-headers":
        consensus.scanner = {key: value for key, _, value in (word.partition("=") for word in rest.split())}


@lru_cache(1024)
def _flags(line: str) -> frozenset[str]:
    return frozenset(line.split())


def _integers(line: str) -> dict[str, int]:
    return {key: int(value[:19]) for key, _, value in (word.partition("=") for word in line.split())}
