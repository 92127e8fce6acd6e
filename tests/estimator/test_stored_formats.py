"""What earlier releases stored opens whole. These fixtures never change."""

import json

import numpy as np
import pytest

import diprober
from estimator.pairs import Mark
from prober.settings.config_file import read_config
from tests.support.samples import FIXTURES, read_scenario


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("log-v1*.jsonl")), ids=lambda path: path.name)
def test_every_record_of_a_log_is_read_with_its_optional_fields(path):
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    pairs, found = [line for line in lines if line["type"] in ("pair", "short")], diprober.load(path, strict=True)
    assert len(found.pairs) + len(found.failures) + len(found.pairs.joint) + len(found.spent) == len(lines)
    assert found.pairs.marked(Mark.COVERT).sum() == sum(pair.get("covert", False) for pair in pairs)
    assert np.nansum(found.pairs.relayed) == pytest.approx(sum(pair.get("relayed", 0) for pair in pairs))
    assert len(diprober.estimate(found).fingerprints) == len({pair["fingerprint"] for pair in pairs})


def test_a_configuration_with_the_settings_for_wide_probes():
    config = read_config(FIXTURES / "config-v1-wide.toml")
    assert (config.scanner.link_rate, config.scanner.max_width, config.scanner.covert_share) == (125e6, 32, 0.5)
    assert (config.estimator.traffic, config.estimator.reports) == (18e9, True)


def test_a_scenario_with_the_keys_for_wide_probes_and_attacks():
    scenario = read_scenario(FIXTURES / "scenario-v1-wide.toml")
    assert (scenario.max_width, scenario.shared_links, scenario.collusion) == (16, 0.5, "slow-helpers")


def test_a_configuration_and_a_scenario_with_a_budget():
    config, scenario = (
        read_config(FIXTURES / "config-v1-budget.toml"),
        read_scenario(FIXTURES / "scenario-v1-weeks.toml"),
    )
    assert (config.scanner.budget_rate, config.publish.vote_for) == (pytest.approx(1e11 / 86400), 20 * 86400)
    assert config.scanner.exclude[1:] == ("192.0.2.0/24 every 20d", str(FIXTURES / "asked.txt"))
    assert (scenario.all_epochs, scenario.budget, scenario.diprobers) == (720, "50 GB/day", 3)
