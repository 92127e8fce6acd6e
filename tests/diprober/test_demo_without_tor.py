"""Where there is no tor, the demo shows the same on the simulator."""

import re
import shlex

import pytest

from diprober.commands import demo
from diprober.text.layout import plain
from prober.tor.programs import MissingProgramError
from sim.testnet.conditions import Conditions


@pytest.fixture
def run(monkeypatch, tmp_path):
    def find_program(name):
        raise MissingProgramError("tor was not found.")

    monkeypatch.setattr(demo, "find_program", find_program)
    return lambda load="light": plain(
        demo.run_demo(demo.Demo(tmp_path / "my demo", load, 1, 8, 1, "diprober-net", Conditions.IDEAL))
    )


def test_it_says_why_and_that_the_relays_are_simulated(run, caplog):
    said = run()
    assert caplog.messages == ["tor was not found. Until then, the demo runs on the simulator"]
    assert "These relays were simulated" in said
    assert float(re.search(r"Mean error: ([\d.]+)%", said)[1]) < 5


@pytest.mark.parametrize("load", ["idle", "light", "under", "full"])
def test_the_command_that_it_suggests_works_on_its_results(run, cli, load):
    _, *arguments = shlex.split(re.search(r"diprober estimate .*", run(load))[0], comments=True)
    assert "Measured by the probes" in cli(*arguments).stdout


def test_earlier_results_are_set_aside(run, tmp_path):
    run()
    earlier = (tmp_path / "my demo/estimates.csv").read_text()
    run("idle")
    assert (tmp_path / "my demo/.earlier-1/estimates.csv").read_text() == earlier
