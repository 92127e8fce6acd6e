"""`diprober shadow` in the real Shadow, on a small network that the real tornettools generates.

It needs shadow, tgen and oniontrace in one folder on PATH, tornettools on PATH too, and a clone of
tmodel-ccs2018.github.io at TMODEL_PATH.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.pages import ROOT
from benchmarks.shadow.scans import assessment_of
from benchmarks.shadow.tools import Relay, Tools, Users
from estimator.files.reading import BadRows
from estimator.v3bw.reader import read_bandwidth_file

SHADOW, TORNETTOOLS, TMODEL = shutil.which("shadow"), shutil.which("tornettools"), os.environ.get("TMODEL_PATH")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not (SHADOW and TORNETTOOLS and TMODEL), reason="needs shadow, tornettools and TMODEL_PATH"),
]
RELAYS = 12
# The authorities vote shortly before each multiple of five minutes.
START, STOP, END = 300, 800, 920


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    """After a run in which a plug-in's estimates replaced weights that were all alike."""
    folder = tmp_path_factory.mktemp("shadow")
    tools = Tools(Path(SHADOW).parent, Path(TORNETTOOLS), Path(TMODEL), sbws=folder)
    relays = [Relay(4e5 + 2e4 * number, 5e5, number % 2 == 1, number % 4 > 1, "DE") for number in range(RELAYS)]
    experiment = tools.generate(folder, relays, Users(), seed=1)
    options = ["--method", f"{ROOT}/examples/kalman.py:Kalman", f"--start={START}s", f"--stop={STOP}s"]
    subprocess.run([sys.executable, "-m", "diprober", "shadow", experiment.folder, *options], check=True)
    tools.simulate(experiment, END)
    return experiment


def test_every_relay_gets_about_its_share(experiment):
    """The helpers are no faster than the targets here, so all estimates are low alike."""
    score = assessment_of(experiment).score
    assert score.relays == RELAYS
    assert score.misplaced < 0.05


def test_the_consensus_has_the_scanners_values(experiment):
    file = experiment.results_folder("bwauthority") / "v3bw"
    ours = read_bandwidth_file(file, BadRows(strict=True)).weights
    consensus = (experiment.results_folder(experiment.authorities[0].name) / "cached-consensus").read_text()
    weights = dict(re.findall(r"^r (\w+) .*?^w Bandwidth=(\d+)", consensus, re.MULTILINE | re.DOTALL))
    assert len(set(ours.values())) > RELAYS / 2
    assert {relay.fingerprint: 1000 * int(weights[relay.name]) for relay in experiment.relays} == ours
