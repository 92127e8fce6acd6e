"""Which relays get a value in the bandwidth file, and whether they are enough for an authority to vote on it."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import msgspec

from estimator.errors import InputError
from estimator.log.history import VOTE_SECONDS, History
from estimator.log.record import Record

MAX_AGE = 3 * 86400  # Authorities ignore an older file.
USUAL_MAX_AGE = 6 * 3600.0
MIN_PERCENT_ELIGIBLE = 60


@dataclass(frozen=True)
class FileOptions:
    scale_to_consensus: bool = False
    max_share: float | None = None
    """The largest fraction of the total that one relay may get."""
    headers: Mapping[str, str] = field(default_factory=dict)
    vote_for: float = VOTE_SECONDS
    excluded: Collection[str] = ()
    """Relays that the operator has taken out of the scan."""
    significant_digits: int | None = None
    max_age: float = USUAL_MAX_AGE
    """A scan whose newest pair is older is in trouble."""

    def __post_init__(self) -> None:
        if self.max_share is not None and not 0 < self.max_share <= 1:
            raise InputError(f"The largest share must be above 0 and at most 1, such as 0.05, not {self.max_share}.")


@dataclass(frozen=True)
class Eligibility:
    newest: float
    """The file's timestamp."""
    described: dict[str, Record]
    """The relays that have a line."""
    valued: list[str]
    """Those of them that have a value, in order."""
    eligible: list[str]
    """Those of them that the consensus lists."""
    network: int
    """How many relays there are to measure."""

    @property
    def needed(self) -> int:
        return math.ceil(self.network * MIN_PERCENT_ELIGIBLE / 100)

    @property
    def is_enough(self) -> bool:
        return len(self.eligible) >= self.needed


def eligibility_of(
    history: History,
    now: float,
    options: FileOptions,
    current: Mapping[str, Record] | None = None,
    estimated: Collection[str] | None = None,
) -> Eligibility:
    """`current` describes the relays in the consensus now. Without it, their latest log records are used."""
    newest = min(history.newest, now)
    since = newest - options.vote_for
    fresh = {relay for relay, time in history.last_success.items() if time >= since}
    # A relay that drops out of a consensus or two needs its line when it comes back.
    known = fresh if current is not None else {relay for relay, time in history.last_attempt.items() if time >= since}
    described = {relay: history.latest.get(relay) or Record.about(relay, 0) for relay in known}
    described |= {relay: _updated(history.latest.get(relay), record) for relay, record in (current or {}).items()}
    valued = sorted(relay for relay in fresh.difference(options.excluded) if estimated is None or relay in estimated)
    eligible = [relay for relay in valued if current is None or relay in current]
    if current is None:
        network = max(history.listed_relays() - len(options.excluded), 0) or len(known - {*options.excluded})
    else:
        network = len(current.keys() - options.excluded)
    return Eligibility(newest, described, valued, eligible, max(network, len(eligible)))


def _updated(earlier: Record | None, now: Record) -> Record:
    """A descriptor that is missing just now must not lift the relay's cap."""
    if earlier is None or now.advertised is not None:
        return now
    return msgspec.structs.replace(
        now, advertised=earlier.advertised, observed=earlier.observed, ed25519=earlier.ed25519
    )
