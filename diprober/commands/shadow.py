"""Puts the scanner into a Shadow experiment, and says what to do next."""

import shlex
from dataclasses import replace
from pathlib import Path

from diprober.assessment import Method
from estimator.files.values import printable
from estimator.methods.names import check_method
from estimator.plugins import anchored
from sim.shadow.adding import DESTINATION, SCANNER, TRUTH, Options, add_scanner, scanning_times
from sim.shadow.experiment import Experiment


def prepare_experiment(folder: Path, options: Options) -> str:
    """Returns what was done."""
    if options.method:
        # The scanner will run in another folder.
        options = replace(options, method=anchored(check_method(options.method), Path.cwd()))
        Method(str(options.method)).build()  # A mistake in a plug-in should not have to wait for Shadow.
    experiment = Experiment(folder)
    add_scanner(experiment, options)
    start, stop = scanning_times(experiment)
    loop = "The authorities vote on its file once it has reached every relay."
    if options.observes:
        loop = "It only observes, so the authorities keep the experiment's weights."
    log, truth = (shlex.quote(str(path)) for path in (experiment.results_folder(SCANNER) / "log", folder / TRUTH))
    lines = [
        f"The experiment has the hosts {SCANNER} and {DESTINATION}.",
        f"The scanner measures {len(experiment.relays):,} relays, from {start:g} s to {stop:g} s of simulated time.",
        loop,
        "",
        "Run Shadow as always, and then score the scan:",
        f"  tornettools simulate {shlex.quote(str(folder))}",
        f"  diprober estimate {log} --truth {truth}",
    ]
    return "".join(f"{printable(line)}\n" for line in lines)
