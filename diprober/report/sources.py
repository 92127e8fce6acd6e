"""Reports on a simulation, and the truth that lies beside a log."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from diprober.assessment import Assessment, Method
from diprober.comparison.scanners import Scanners
from diprober.report.data import Beside
from diprober.report.page import render
from estimator.errors import InputError
from estimator.inputs.capacities_table import read_truth
from estimator.interface import Load
from estimator.log.measurements import Measurements
from estimator.log.record import Record
from estimator.methods.names import ACTUAL, DEFAULT_METHOD
from estimator.pairs import Pairs
from sim.flow.network.relays import nicknames_of
from sim.flow.results import Outcome
from sim.flow.scenario import Scenario
from sim.flow.simulation import Simulation

logger = logging.getLogger(__name__)


def simulation_report(scenario: Scenario, epochs: Sequence[Pairs], outcomes: Mapping[str, Outcome], first: str) -> str:
    """Explains the first method's run. The others stand beside it as their own closed loops left them."""
    label, *rest = outcomes
    method = DEFAULT_METHOD if first == ACTUAL else first
    finals = {name: outcome.final for name, outcome in outcomes.items()}
    pairs = Pairs.joined(epochs, epochs[0].fingerprints)
    nicknames, measured = nicknames_of(pairs.fingerprints), [pairs.fingerprints[n] for n in np.unique(pairs.relay)]
    latest = {relay: Record.about(relay, 0, nickname=nicknames[relay]) for relay in measured}
    load = Load() if first == ACTUAL else Simulation(scenario, first).told_load()
    truth = dict(zip(finals[label].fingerprints, finals[label].truth.tolist(), strict=True))
    assessment = Assessment(
        Measurements(pairs, [], latest),
        Method(method, load, scenario.tolerance),
        now=float(pairs.time.max()),
        truth=truth,
    )
    finished = {
        f"{name} (simulated)": dict(zip(finals[name].fingerprints, finals[name].estimate.tolist(), strict=True))
        for name in rest
        if name != method
    }
    return render(assessment, Beside(finished=finished))


def compared_scanners(paths: Sequence[Path], strict: bool) -> Scanners:
    scanners = Scanners(strict)
    scanners.read(paths)
    if not scanners.found:
        raise InputError("--compare found no bandwidth file, and no vote with Measured= values. Give one of those.")
    for file in dict.fromkeys(scanners.measurements):
        scanners.note(f"{file} holds measurements, which --compare does not use. Give it as an INPUT instead.")
    return scanners


def truth_beside(inputs: Sequence[str], relays: Sequence[str]) -> dict[str, float]:
    """From the truth.csv that `demo` or `simulate` left, if it is about these relays."""
    for file in truth_files_beside(inputs):
        if (truth := read_truth(file)).keys() & set(relays):
            logger.info("Comparing with the truth in %s", file)
            return truth
    return {}


def truth_files_beside(inputs: Sequence[str]) -> list[Path]:
    paths = [Path(source).absolute() for source in inputs]
    folders = [folder for path in paths for folder in (path, *path.parents[: 1 if path.is_dir() else 2])]
    return [file for folder in folders if (file := folder / "truth.csv").is_file()]
