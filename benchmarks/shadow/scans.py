"""Sets up the scanner in an experiment, and reads what it found."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
import tomlkit

import diprober
from benchmarks.shadow.tools import NEAR, Relay
from diprober.assessment import Assessment
from estimator.log.record import Record
from sim.shadow.adding import SCANNER, SETTINGS, TRUTH, Options, add_scanner
from sim.shadow.experiment import Experiment

# With this spread of their logarithms, weights misplace about 17% of the traffic, as the public consensus does.
WEIGHT_ERROR = 0.44
# Three quarters of the public network's weight is in Europe.
_HELPERS_COUNTRIES = (*NEAR, "US", *NEAR[:2], "US")


def helpers(count: int, rate: float, weight: float) -> list[Relay]:
    """Half of them are exits."""
    countries = itertools.cycle(_HELPERS_COUNTRIES)
    return [Relay(rate, weight, weight >= rate, 2 * number < count, next(countries)) for number in range(count)]


def add_observer(experiment: Experiment, start: int, settings: Mapping[str, Any], stop: int | None = None) -> None:
    """A scanner that leaves the weights alone. `settings` go under its [scanner]."""
    add_scanner(experiment, Options(observes=True, start=start, stop=stop))
    file = experiment.host_folder(SCANNER) / SETTINGS
    document: Any = tomlkit.parse(file.read_text())
    document["scanner"].update(settings)
    file.write_text(tomlkit.dumps(document))


def end_after_one_pass(experiment: Experiment) -> None:
    process = experiment.hosts[SCANNER]["processes"][0]
    process["args"] += " --epochs 1"
    process["expected_final_state"] = {"exited": 0}
    experiment.save()


def scan_without_pause(experiment: Experiment) -> None:
    """One pass follows the other until Shadow ends. By default it would wait for each consensus."""
    experiment.hosts[SCANNER]["processes"][0]["args"] += " --epochs 1000"
    experiment.save()


def log_of(experiment: Experiment) -> Path:
    return experiment.results_folder(SCANNER) / "log"


def assessment_of(experiment: Experiment, reports: bool = True) -> Assessment:
    return diprober.assess(log_of(experiment), truth=experiment.folder / TRUTH, reports=reports)


def records_of(experiment: Experiment) -> list[Record]:
    decoder = msgspec.json.Decoder(Record)
    return [
        record
        for file in sorted(log_of(experiment).glob("*.jsonl"))
        for record in decoder.decode_lines(file.read_bytes())
    ]
