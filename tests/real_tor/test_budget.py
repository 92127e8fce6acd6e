"""A budget and short visits against real tor."""

import time
from dataclasses import replace

import pytest

import diprober
from estimator.files.values import parse_budget
from prober.service.main_loop import Service
from prober.settings import resolving
from prober.settings.config import PathsConfig
from sim.testnet.links.namespace import is_isolated
from tests.support.counting import counted

pytestmark = pytest.mark.skipif(not is_isolated(), reason="exact rates need a network namespace")


def test_a_budget_holds_across_a_restart_and_a_known_relay_gets_a_short_visit(network, tmp_path, monkeypatch):
    monkeypatch.setattr(resolving, "_SHORT_SHARE", 1)
    config, target, budget = network.scanner_config(PathsConfig(tmp_path)), network.targets[1], "80 GB/day"
    config = replace(
        config,
        scanner=replace(config.scanner, budget=budget, joint_share=0, relay_controls=()),
        destinations=(replace(config.destinations[0], check_directly=False),),
    )
    visits, started = [], time.time()
    with counted(network.destination) as sent:
        # A stall can keep a short visit from confirming the rate, and a whole pair then follows.
        while not (visits and visits[-1].type == "short") and len(visits) < 6:
            with Service(config) as service:
                service.scanner.measure_only([target.fingerprint])
                visits += [record for record in service.scan_epoch() if record.is_success]
    assert visits[-1].type == "short" and len(visits[-1].steps) == 1
    assert 0.7 < visits[-1].total / target.node.capacity < 1.1
    counted_by_us = sum(note.size for note in diprober.load(config.paths.log_folder, strict=True).spent)
    assert sum(record.received for record in visits) < counted_by_us > 0.8 * sum(sent)
    # Each visit began only once the budget had earned all that went before it, and most of its own cost.
    for count, visit in enumerate(visits):
        earned = parse_budget(budget) * (visit.time - visit.seconds - started)
        assert sum(earlier.received for earlier in visits[:count]) + visit.received / 10 < earned
