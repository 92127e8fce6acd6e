"""Where a target stands, and how many connections a relay sees. tor is a mock."""

from collections import defaultdict

import pytest

from prober.failures import ProbeFailure
from prober.service.main_loop import Service
from prober.tor.client import TorClient
from tests.support.mock_scanning import ENTRIES, EXITS, measuring, with_scanner
from tests.support.samples import current_consensus


def places_taken(config, monkeypatch, target, trouble=lambda place: None, epochs=1):
    """The target's place on its circuits and their length, for each attempt."""
    places = []

    def note(hops, paths):
        (place,) = {(path.index(target), len(path)) for path in paths}
        places.append(place)
        return trouble(place[0])

    measuring(monkeypatch, note)
    with Service(config) as service:
        service.scanner.measure_only([target])
        return places, [record for _ in range(epochs) for record in service.scan_epoch()]


@pytest.mark.parametrize(
    ("two_hops", "target", "place"),
    [(None, ENTRIES[0], (0, 2)), (False, ENTRIES[0], (1, 3)), (None, EXITS[0], (1, 2)), (False, EXITS[0], (1, 2))],
)
def test_the_usual_position(config, monkeypatch, two_hops, target, place):
    assert places_taken(with_scanner(config, two_hops=two_hops), monkeypatch, target)[0] == [place]


@pytest.mark.parametrize(("two_hops", "places"), [(True, [(0, 2), (1, 3)]), (False, [(1, 3), (0, 2)])])
def test_a_relay_that_cannot_be_reached_in_one_position_is_tried_in_the_other(config, monkeypatch, two_hops, places):
    def unreachable(place):
        if place == places[0][0]:
            raise ProbeFailure("circuit", "DESTROYED CONNECTFAILED", ENTRIES[0])

    taken, records = places_taken(with_scanner(config, two_hops=two_hops), monkeypatch, ENTRIES[0], unreachable)
    assert taken == places and records[-1].type == "pair"


def test_a_relay_that_only_its_second_position_fills_starts_there_from_then_on(config, monkeypatch):
    taken, records = places_taken(config, monkeypatch, ENTRIES[0], lambda place: None if place else "paths", epochs=2)
    assert taken == [(0, 2), (1, 3), (1, 3)] and [record.limit for record in records] == ["paths", "target", "target"]


@pytest.mark.parametrize(("two_hops", "is_one"), [(False, True), (True, False)])
@pytest.mark.slow
def test_without_two_hops_only_one_of_our_clients_connects_to_a_relay(config, tmp_path, monkeypatch, two_hops, is_one):
    (tmp_path / "consensus").write_text(current_consensus([("Fast", 9000)] * 24))
    clients, circuit = defaultdict(set), TorClient.circuit
    monkeypatch.setattr(TorClient, "circuit", lambda tor, path: clients[path[0]].add(tor) or circuit(tor, path))
    with Service(with_scanner(config, two_hops=two_hops, build_timeout=0.05, attempts=2)) as service:
        service.scanner.measure_only([*ENTRIES[:3], *EXITS[:3]])
        service.scan_epoch()
    assert len(set.union(*clients.values())) > 1 and (max(map(len, clients.values())) == 1) == is_one
