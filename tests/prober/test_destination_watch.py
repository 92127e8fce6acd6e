"""How results are held back until it is clear whether the destination caused them."""

import itertools

import pytest

from prober.core.expectations import Need
from prober.core.settings import Settings
from prober.core.visit import Visit
from prober.http.destinations import Destinations
from prober.live.destination_watch import DestinationWatch, Result
from prober.settings.config import DestinationConfig
from tests.support.samples import failure, fingerprint, network_of, pair


class Bench:
    def __init__(self):
        self.destinations = Destinations([DestinationConfig("http://127.0.0.1/file", max_failures=4)])
        self.watch, self.destination = DestinationWatch(self.destinations, True), self.destinations.all[0]
        self._relays, self._times = network_of([("", 1)] * 20).relays, itertools.count(100, 100)

    def fails(self, number, cause="exit-refused"):
        return self._hear(failure(number, cause, next(self._times), blame="target"), 0)

    def gives(self, number, total, seconds=10):
        record = pair(number, total, next(self._times), first=total / 2, limit="target", seconds=seconds)
        return self._hear(record, total)

    def _hear(self, record, served):
        visit = Visit(self._relays[record.fingerprint], {"first": Need(1e6, 1)}, Settings())
        return [each.outcome for each in self.watch.hear(Result(visit, self.destination, [record], served))]


@pytest.fixture
def bench():
    return Bench()


def test_a_failed_download_is_the_relays_once_another_works(bench):
    assert bench.fails(1) == []
    assert [record.blame for record in bench.gives(2, 1e6) if not record.is_success] == ["target"]


def test_a_download_that_was_already_running_clears_no_failure(bench):
    bench.fails(1)
    assert [record.fingerprint for record in bench.gives(2, 1e6, seconds=150)] == [fingerprint(2)]


def test_one_relay_cannot_have_the_destination_paused(bench):
    assert not any(bench.fails(1, "connect-timeout") for _ in range(20))
    assert not bench.destination.fault


def test_a_failed_circuit_is_not_held(bench):
    assert [record.blame for record in bench.fails(1, "circuit")] == ["target"]


def test_a_failure_that_nothing_explains_blames_no_relay(bench):
    bench.fails(1)
    assert [result.outcome.blame for result in bench.watch.give_up()] == ["unknown"]


def test_pauses_grow_although_direct_downloads_work():
    now = [0.0]
    destinations = Destinations([DestinationConfig("http://127.0.0.1/")], lambda config, size: 1e9, lambda: now[0])
    (destination,), pauses = destinations.all, []
    for _ in range(3):
        destinations.pause(destination, "refused")
        pauses.append(destination.paused_until - now[0])
        now[0] = destination.paused_until
        destinations.check_again()
    assert pauses == [5, 10, 20]


@pytest.mark.parametrize("totals", [[3e5, 3e5, 3e5, 1e6], [1e5, 2e5, 4e5, 7e5], [7e5, 4e5, 2e5, 1e5]])
def test_relays_that_are_really_slow_stay_measured(bench, totals):
    heard = [record for number, total in enumerate(totals, 1) for record in bench.gives(number, total)]
    heard += [result.outcome for result in bench.watch.give_up()]
    assert [record.limit for record in heard] == ["target"] * 4


def test_relays_that_fall_short_at_one_total_show_the_destinations_ceiling(bench):
    heard = [record for number in range(1, 5) for record in bench.gives(number, 3e5)]
    assert [record.limit for record in heard] == ["destination"] * 4
    assert bench.destination.ceiling == pytest.approx(3e5)
