"""Reads what `compare` is given, and estimates from the log if there is one."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from diprober.commands.offline import Settings, read_pairs, truth_about
from diprober.comparison.analysis import Comparison
from diprober.comparison.scanners import Scanners
from diprober.comparison.sides import compare
from diprober.text.relay_facts import RelayFacts
from diprober.text.tables import log_load
from estimator.errors import InputError
from estimator.files.unpacking import STANDARD_INPUT
from estimator.methods.registry import build_estimator
from estimator.support.progress import Progress
from estimator.tables.capacities_table import read_truth
from estimator.tracker import Tracker


def compare_inputs(
    inputs: Sequence[str], settings: Settings, truth: Path | None, authority: str, strict: bool
) -> Comparison:
    true, scanners, log = read_truth(truth) if truth else {}, Scanners(strict), None
    scanners.read(inputs)
    if STANDARD_INPUT in (logs := [str(file) for file in dict.fromkeys(scanners.measurements)]):
        raise InputError("compare cannot take a log from standard input. Name its file or folder.")
    if logs or settings.config:
        measurements = read_pairs(settings.inputs(logs), strict=strict)
        if np.isnan(measurements.pairs.m2).any():
            raise InputError("sbws's results hold no pairs. Give its bandwidth file instead.")
        tracker = Tracker(build_estimator(settings.method(None), settings.load()))
        with Progress("Estimating"):
            tracker.feed(measurements.pairs)
            log = RelayFacts(measurements, tracker.estimates(), settings.deployment(measurements))
        log_load(log.estimates.load)
    relays = {*scanners.numbers, *(log.names if log else ())}
    return compare(scanners, log, truth_about(true, relays, truth), authority)
