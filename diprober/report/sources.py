"""Reports on a simulation, and the truth that lies beside a log."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from diprober.report.data import Subject
from diprober.report.page import render
from estimator.files.bad_rows import BadRows
from estimator.files.folders import all_sources
from estimator.interface import Load
from estimator.log.measurements import Measurements
from estimator.methods.names import ACTUAL, DEFAULT_METHOD
from estimator.pairs import Pairs
from estimator.tables.capacities_table import read_truth
from estimator.v3bw.reader import parse_bandwidth_file
from sim.flow.results import Outcome
from sim.flow.scenario import Scenario
from sim.flow.simulation import Simulation

logger = logging.getLogger(__name__)


def simulation_report(scenario: Scenario, epochs: Sequence[Pairs], outcomes: Mapping[str, Outcome]) -> str:
    """Explains the first method's run. The others stand beside it as their own closed loops left them."""
    first, *rest = outcomes
    method = DEFAULT_METHOD if first == ACTUAL else first
    finals = {name: outcome.final for name, outcome in outcomes.items()}
    return render(
        Subject(
            Measurements(Pairs.joined(epochs, epochs[0].fingerprints), [], {}),
            (method,),
            Load() if first == ACTUAL else Simulation(scenario, first).told_load(),
            scenario.tolerance,
            truth=dict(zip(finals[first].fingerprints, finals[first].truth.tolist(), strict=True)),
            others={
                n: dict(zip(finals[n].fingerprints, finals[n].estimate.tolist(), strict=True))
                for n in rest
                if n != method
            },
            with_baselines=not rest,
        )
    )


def compared_files(paths: Sequence[Path], strict: bool) -> dict[str, dict[str, float]]:
    """The weights of each bandwidth file, those in archives included, under names that tell them apart."""
    files = {
        source.name: parse_bandwidth_file(source.text(), source.name, BadRows(strict)) for source in all_sources(paths)
    }
    uses = Counter(Path(name).name for name in files)
    weights = {}
    for name, file in files.items():
        maker = ", ".join(filter(None, (file.software, file.authority)))
        weights[f"{name if uses[Path(name).name] > 1 else Path(name).name} ({maker})"] = file.weights
    return weights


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
