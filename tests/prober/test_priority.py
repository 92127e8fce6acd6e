"""Which relays a host measures, and in what order."""

import random

import numpy as np
import pytest

from prober.service.priority import Priority, is_ours
from prober.settings.config import ScannerConfig
from prober.tor.descriptors import Descriptor
from tests.support.samples import fingerprint, network_of


def test_new_and_uncertain_relays_go_first_and_none_starves():
    relays, priority, turns = list(network_of([("", 1)] * 20).relays.values()), Priority(random.Random(1)), []
    priority.last_attempt = {relay.fingerprint: 0 for relay in relays[1:]}
    priority.uncertainty = {relay.fingerprint: 99 for relay in relays[10:]}
    for now in range(1, 400):
        turns.append(priority.order(relays, now)[0])
        priority.last_attempt[turns[-1].fingerprint] = now
    assert turns[0] == relays[0]
    assert all(relay in turns for relay in relays)
    assert sum(map(turns.count, relays[10:])) > 1.7 * sum(map(turns.count, relays[:10]))


def test_of_two_relays_as_uncertain_the_heavier_gets_more_turns():
    relays, priority, turns = (
        list(network_of([("", 1000), *[("", 10)] * 9]).relays.values()),
        Priority(random.Random(1)),
        [],
    )
    priority.uncertainty = {relay.fingerprint: 0.3 for relay in relays}
    for now in range(1, 400):
        turns.append(priority.order(relays, now)[0])
        priority.last_attempt[turns[-1].fingerprint] = now
    assert turns.count(relays[0]) > 1.7 * turns.count(relays[1]) > 10


@pytest.mark.parametrize(("waited", "known_among_first_ten"), [(3600, 0), (2 * 86400, 5)])
def test_newcomers_come_first_unless_others_are_overdue(waited, known_among_first_ten):
    relays, priority = list(network_of([("", 1)] * 20).relays.values()), Priority(random.Random(1))
    priority.last_attempt = {relay.fingerprint: 0 for relay in relays[:10]}
    ordered = priority.order(relays, waited)
    assert len(ordered) == 20 and sum(relay in relays[:10] for relay in ordered[:10]) == known_among_first_ten


def test_a_relay_cannot_foresee_its_turn():
    relays, priority, turns = list(network_of([("", 1)] * 20).relays.values()), Priority(random.Random(1)), []
    for now in range(1, 1000):
        first = priority.order(relays, now)[0]
        priority.last_attempt[first.fingerprint] = now
        turns += [now] * (first is relays[0])
    assert np.std(np.diff(turns)) > 0.3 * np.mean(np.diff(turns))


def test_ten_changes_of_the_rate_limit_earn_one_boost():
    priority, firsts = Priority(random.Random(1)), []
    for change in range(11):
        priority.last_attempt = {fingerprint(1): -1e6, fingerprint(2): 90}
        network = network_of([("", 1)] * 2, {2: Descriptor(advertised=1e6 + change)})
        firsts.append(priority.order(list(network.relays.values()), 100 + change)[0].fingerprint)
    assert firsts.count(fingerprint(2)) == 1


def test_hosts_share_the_relays_between_them():
    owners = [[is_ours(fingerprint(n), ScannerConfig(hosts=3, host_number=h)) for h in (1, 2, 3)] for n in range(900)]
    assert (np.sum(owners, axis=1) == 1).all() and np.sum(owners, axis=0).min() > 250
