"""Judges a destination by what happens through tor, across relays.

One measurement cannot tell a relay's fault from the destination's. A download that is refused may have met a bad exit,
or a server that refuses all exits. Probes that give way at a low rate may have filled the relay, or the server.
A direct check helps only if the server treats us as it treats the exits.

So such a result is held back from the log, until the next measurements through that destination settle the question:

    a failed download    is the relay's     once a later download works
                         is the server's    once `max_failures` fail in a row, on several relays; it is then paused
    a low rate           is the relay's     once the server has carried as much without trouble, or clearly more
                         is the server's    once several relays fall short at one total; they are then lower bounds

It has no clock and does no I/O.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from estimator.log.record import Blame, Record
from prober.core.expectations import SURPRISINGLY_LOW
from prober.core.visit import Visit
from prober.http.destinations import NEARLY_FULL, Destination, Destinations

# The circuit was built, and the trouble came after that.
_DOWNLOAD_CAUSES = {"connect", "connect-timeout", "exit-refused", "tls", "http-status", "transfer", "stalled"}
# One relay can break every download that goes through it, so it takes several to convict a destination.
_FAILING_RELAYS, _SLOW_RELAYS = 3, 4
# Weights are rough, so a first pair must be further below them. About one healthy pair in fifteen is held either way.
_LOW_FOR_A_GUESS = 0.5
# A low rate that so many later pairs have not explained is the relay's.
_LONGEST_HOLD = 10
# Records give their durations in hundredths of a second.
_ROUNDING = 0.01


@dataclass(eq=False)
class Result:
    """What came of one attempt."""

    visit: Visit
    destination: Destination
    records: list[Record]
    """The failures from which it recovered, and then its outcome."""
    served: float
    """The bytes/s that the destination sent during its last step, to this attempt and any others."""
    later_pairs: int = 0

    @property
    def outcome(self) -> Record:
        return self.records[-1]

    @property
    def is_low(self) -> bool:
        """Whether the probes gave way to each other at a rate far below the expected one."""
        expected = self.visit.need
        if self.outcome.limit != "target" or (expected.is_guess and self.outcome.unmeasured):
            return False
        threshold = _LOW_FOR_A_GUESS if expected.is_guess else SURPRISINGLY_LOW
        return self.outcome.total < threshold * expected.likely_rate

    @property
    def failed_downloads(self) -> list[Record]:
        return [record for record in self.records if record.cause in _DOWNLOAD_CAUSES]


class DestinationWatch:
    def __init__(self, destinations: Destinations, judges_rates: bool) -> None:
        """Relays that share one machine slow down together when it is busy, so their rates cannot be judged."""
        self._destinations, self._judges_rates = destinations, judges_rates
        self._failed: list[Result] = []
        self._low: list[Result] = []

    def hear(self, result: Result) -> list[Result]:
        """Returns the results that are now settled, oldest first. They may include this one."""
        settled = self._hear_pair(result) if result.outcome.is_success else self._hear_failure(result)
        return sorted(map(_with_statuses_blamed, settled), key=lambda each: each.outcome.time)

    def give_up(self) -> list[Result]:
        """Returns all that is held, since no more evidence will come. Nothing then speaks against any relay."""
        for result in self._failed:
            _blame(result.failed_downloads, "destination" if result.destination.pauses else "unknown")
        held, self._failed, self._low = [*self._failed, *self._low], [], []
        return sorted(map(_with_statuses_blamed, held), key=lambda each: each.outcome.time)

    def _hear_failure(self, result: Result) -> Iterator[Result]:
        destination = result.destination
        if result.outcome.blame == "scanner" or not result.failed_downloads:
            yield result
            return
        self._failed.append(result)
        failed = [each for each in self._failed if each.destination is destination]
        downloads = [record for each in failed for record in each.failed_downloads]
        hosts = {each.visit.relay.host for each in failed}
        most = destination.config.max_failures
        if not destination.fault and len(downloads) >= most and len(hosts) >= min(_FAILING_RELAYS, most):
            fault = f"{len(downloads)} downloads through tor failed in a row, the last with {downloads[-1].detail}"
            self._destinations.pause(destination, fault)
        if destination.fault or result.outcome.blame == "destination":
            for each in failed:
                self._failed.remove(each)
                _blame([*each.failed_downloads, each.outcome], "destination")
                yield each

    def _hear_pair(self, result: Result) -> Iterator[Result]:
        began = result.outcome.time - result.outcome.seconds
        for failure in list(self._failed):
            # A download that was already running says nothing of those that the server has refused since.
            is_cleared = failure.destination is result.destination and failure.outcome.time <= began + _ROUNDING
            if is_cleared or failure.outcome.fingerprint == result.outcome.fingerprint:
                self._failed.remove(failure)
                if not is_cleared:
                    _blame(failure.failed_downloads, "unknown")
                yield failure
        for earlier in [each for each in self._low if each.destination is result.destination]:
            earlier.later_pairs += 1
            if _clears(result, earlier) or earlier.later_pairs > _LONGEST_HOLD:
                self._low.remove(earlier)
                yield earlier
        if self._judges_rates and result.is_low:
            self._low.append(result)
            yield from self._held_by_the_server(result)
        else:
            yield result

    def _held_by_the_server(self, newest: Result) -> Iterator[Result]:
        """Unrelated relays hardly fall short at one total by chance."""
        alike = [
            each
            for each in self._low
            if each.destination is newest.destination and NEARLY_FULL * each.served <= newest.served
        ]
        if len({each.visit.relay.host for each in alike}) < _SLOW_RELAYS:
            return
        self._destinations.lower_ceiling(newest.destination, sum(each.served for each in alike) / len(alike))
        for each in alike:
            self._low.remove(each)
            each.outcome.limit = "destination"
            each.outcome.marks = (*each.outcome.marks, "limited")
            yield each


def _clears(later: Result, earlier: Result) -> bool:
    """Whether the destination has since shown that it was not full at the `earlier` total."""
    if NEARLY_FULL * later.served > earlier.served:
        return True
    is_as_expected = later.outcome.limit == "target" and not later.is_low
    return is_as_expected and later.served >= NEARLY_FULL * earlier.served


def _with_statuses_blamed(result: Result) -> Result:
    """An HTTP status is the server's own word, even if it gives that to only one exit."""
    _blame([record for record in result.records if record.cause == "http-status"], "destination")
    return result


def _blame(records: list[Record], blame: Blame) -> None:
    for record in records:
        record.blame, record.hop = blame, ""
