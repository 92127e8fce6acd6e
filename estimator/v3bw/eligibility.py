"""Which relays get a value in the bandwidth file, and whether they are enough for an authority to vote on it.

An authority withholds Fast, Guard and HSDir from a relay that has no value, so we must never be the reason for that.
A relay has a value for `vote_for` after its last pair. If a budget or its owner's wish delays the next visit for
longer, it keeps the value until that visit fails. Relays that have had no fair try yet are counted as waiting.
"""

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
PUBLIC_MAX_SHARE = 0.05
"""As in sbws."""
NEWCOMER_SECONDS = 86400.0
"""Relays join all the time, so one that has been listed for less than this is not yet missed."""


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
    has_budget: bool | None = None
    """Whether a budget decides when a relay is visited again. By default, the log tells."""
    intervals: Mapping[str, float] = field(default_factory=dict)
    """The least time between two visits, for relays whose owners asked for one."""
    newcomers: Collection[str] = ()
    """The relays that joined the consensus within NEWCOMER_SECONDS."""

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
    waiting: list[str]
    """The listed relays that have no value only because we have not given them a fair try."""
    unseen: int
    """How many more of those there must be, if only the consensus's size is known."""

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
    fresh |= _between_visits(history, newest, options, current)
    tried = {relay for relay, time in history.last_attempt.items() if time >= since}
    # A relay that drops out of a consensus or two needs its line when it comes back.
    known = fresh if current is not None else fresh | tried
    described = {relay: history.latest.get(relay) or Record.about(relay, 0) for relay in known}
    described |= {relay: _updated(history.latest.get(relay), record) for relay, record in (current or {}).items()}
    valued = sorted(relay for relay in fresh.difference(options.excluded) if estimated is None or relay in estimated)
    eligible = [relay for relay in valued if current is None or relay in current]

    listed = (known if current is None else set(current)).difference(options.excluded)
    network, unseen = len(listed), 0
    if current is None:
        network = max(history.listed_relays() - len(options.excluded), 0) or network
        settled = history.fewest_listed_since(newest - NEWCOMER_SECONDS) - len(options.excluded)
        unseen = max(settled - len(listed), 0)
    lacking = listed.difference(fresh, options.newcomers)
    waiting = sorted(relay for relay in lacking if not history.has_failed_since_its_pair(relay))
    return Eligibility(newest, described, valued, eligible, max(network, len(eligible)), waiting, unseen)


def _between_visits(
    history: History, newest: float, options: FileOptions, current: Mapping[str, Record] | None
) -> set[str]:
    """The relays whose last visit gave a pair, and whose next one a budget or an interval puts off."""
    has_budget = bool(history.spent) if options.has_budget is None else options.has_budget
    delayed = history.last_success.keys() if has_budget else history.last_success.keys() & options.intervals.keys()
    sound = {relay for relay in delayed if not history.has_failed_since_its_pair(relay)}
    if current is not None:
        return sound & current.keys()
    # The log does not say who has left, so a relay is taken to be gone once it has missed two turns.
    patience = max(options.vote_for, 2 * (history.pass_seconds(history.network_size()) or 0))
    return {r for r in sound if history.last_attempt[r] >= newest - patience - options.intervals.get(r, 0.0)}


def _updated(earlier: Record | None, now: Record) -> Record:
    """A descriptor that is missing just now must not lift the relay's cap."""
    if earlier is None or now.advertised is not None:
        return now
    return msgspec.structs.replace(
        now, advertised=earlier.advertised, observed=earlier.observed, ed25519=earlier.ed25519
    )
