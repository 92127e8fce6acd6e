"""Reads what `compare` is given, and estimates from the log if there is one."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from diprober.assessment import Method
from diprober.commands.offline import Settings, read_pairs, truth_about
from diprober.comparison.analysis import Comparison
from diprober.comparison.scanners import Scanners
from diprober.comparison.sides import compare
from diprober.text.verdict import log_load
from estimator.errors import InputError
from estimator.files.reading import STANDARD_INPUT
from estimator.inputs.capacities_table import read_truth


def compare_inputs(
    inputs: Sequence[str], settings: Settings, truth: Path | None, authority: str, strict: bool, method: str | None
) -> Comparison:
    true, scanners, log = read_truth(truth) if truth else {}, Scanners(strict), None
    scanners.read(inputs)
    if STANDARD_INPUT in (logs := [str(file) for file in dict.fromkeys(scanners.measurements)]):
        raise InputError("compare cannot take a log from standard input. Name its file or folder.")
    if logs or settings.config:
        measurements = read_pairs(settings.inputs(logs), strict=strict)
        if np.isnan(measurements.pairs.m2).any():
            raise InputError("sbws's results hold no pairs. Give its bandwidth file instead.")
        log = settings.assess(measurements, Method(settings.method(method), settings.load()))
        log_load(log.estimates.load)
    relays = {*scanners.numbers, *(log.fingerprints if log else ())}
    return compare(scanners, log, truth_about(true, relays, truth), authority)
