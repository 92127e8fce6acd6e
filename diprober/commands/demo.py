"""The demo: a small network is scanned, and the estimates stand beside the truth.

It is a private network of real tor in closed loop, or the same relays in the simulator where there is no tor. Either
leaves a log and a truth table, from which everything else is made.
"""

import contextlib
import itertools
import logging
import shlex
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from diprober.assessment import Assessment, Method
from diprober.commands.simulate import run_methods
from diprober.report.page import render
from diprober.text.layout import Text
from diprober.text.records import show_record
from diprober.text.tables import estimates_csv, pairs_table
from estimator.files.writing import locked, write_atomically
from estimator.inputs.capacities_table import read_truth
from estimator.inputs.loading import load_measurements
from estimator.methods.names import DEFAULT_METHOD, SINGLE_CIRCUIT_METHODS
from estimator.v3bw.publishing import LATEST
from prober.service.main_loop import Service
from prober.settings.config import EstimatorConfig, PathsConfig
from prober.tor.programs import MissingProgramError, find_program
from sim.flow.scenario import build_scenario
from sim.testnet.clients.load import LoadName
from sim.testnet.conditions import Conditions
from sim.testnet.network import SLOTS, PrivateNetwork
from sim.testnet.plan import draw_nodes

logger = logging.getLogger(__name__)

_LOG, _TRUTH, _ESTIMATES, _REPORT = "log", "truth.csv", "estimates.csv", "report.html"
# The scenario keys that give about the same traffic as each load of the private network.
_SIMULATED_LOADS: dict[LoadName, dict[str, object]] = {
    "idle": {"clients": 0},
    "light": {"load": "under", "utilisation": 0.07},
    "under": {"load": "under", "utilisation": 0.4},
    "full": {"load": "full"},
}


@dataclass(frozen=True)
class Demo:
    out: Path
    load: LoadName
    epochs: int
    """At least 1."""
    relays: int
    seed: int
    method: str
    conditions: Conditions


def run_demo(demo: Demo) -> Text:
    """Returns the table of estimates against the truth, and what to try next."""
    Method(demo.method).build()  # A mistake in a plug-in should not have to wait for the network.
    network = _network_for(demo)
    with _fresh_folder(demo.out):
        found = _scan(network, demo) if network else _simulate(demo)
        write_atomically(demo.out / _ESTIMATES, estimates_csv(found))
        write_atomically(demo.out / _REPORT, render(found))
    return ["\n", *pairs_table(found), _origin(network), _next_steps(demo, found)]


def _network_for(demo: Demo) -> PrivateNetwork | None:
    """None if there is no tor, and the simulator can stand in. It knows nothing of the network's conditions."""
    try:
        for program in ("tor", "tor-gencert"):
            find_program(program)
    except MissingProgramError as error:
        if demo.conditions:
            raise
        logger.warning("%s Until then, the demo runs on the simulator", error)
        return None
    return PrivateNetwork(demo.out / ".network", demo.relays, demo.seed, demo.load, demo.conditions)


def _scan(network: PrivateNetwork, demo: Demo) -> Assessment:
    estimator = _estimator_for(network, demo.method)
    logger.info("Starting %d tor relays, whose first consensus takes about half a minute", len(network.hosts))
    with network:
        network.write_truth(demo.out / _TRUTH)
        # The clients come first, since the scanner counts their traffic as it starts.
        network.redraw_flows()
        config = network.scanner_config(PathsConfig(network.folder / "scanner", demo.out / _LOG))
        with Service(replace(config, estimator=estimator), show_record) as service:
            for epoch in range(1, demo.epochs + 1):
                logger.info("Measuring %d relays: pass %d of %d", demo.relays, epoch, demo.epochs)
                service.scan_epoch()
                write_atomically(demo.out / LATEST, text := service.bandwidth_file())
                found = _assess(demo.out, Method(demo.method, estimator.load))
                if epoch < demo.epochs:
                    logger.info("The mean error is %.1f%%. Waiting for a consensus", 100 * found.score.error)
                    network.publish(text, also_seen_by=service.tors.network)
                    network.redraw_flows()
    return found


def _estimator_for(network: PrivateNetwork, method: str) -> EstimatorConfig:
    """The paper's methods are told the true load."""
    if method not in SINGLE_CIRCUIT_METHODS:
        return EstimatorConfig(method)
    told = network.true_load()
    estimator = EstimatorConfig(method, told.clients, round(told.client_bandwidth or 1))
    logger.info("%s is told --clients %g --client-bandwidth %d", method, told.clients, estimator.client_bandwidth)
    return estimator


def _simulate(demo: Demo) -> Assessment:
    """Here even the paper's methods infer the load from the log."""
    nodes = [node for node in draw_nodes(demo.relays, SLOTS, demo.seed) if node.is_target]
    keys = {
        "network": [(node.capacity, node.role) for node in nodes],
        "epochs": demo.epochs,
        "seed": demo.seed,
        "noise": 0.02,
        "reports": True,
        "report_scatter": 0,
    }
    run_methods(build_scenario(keys | _SIMULATED_LOADS[demo.load]), {"demo": demo.method}, 1, demo.out / _LOG)
    (demo.out / _LOG / _TRUTH).rename(demo.out / _TRUTH)
    found = _assess(demo.out, Method(demo.method))
    write_atomically(demo.out / LATEST, found.bandwidth_file())
    return found


def _assess(out: Path, method: Method) -> Assessment:
    measurements = load_measurements([out / _LOG])
    return Assessment(measurements, method, now=float(measurements.pairs.time.max()), truth=read_truth(out / _TRUTH))


def _origin(network: PrivateNetwork | None) -> str:
    if network is None:
        return "These relays were simulated.\n"
    if network.shaped:
        return "These were real tor relays, on links that the kernel limited.\n"
    return "These were real tor relays. tor's own rate limit held them, so the truth is approximate.\n"


def _next_steps(demo: Demo, found: Assessment) -> str:
    out = demo.out
    method = "" if demo.method == DEFAULT_METHOD else f" --method {shlex.quote(demo.method)}"
    slowest = found.label(int(np.nanargmin(found.truth)))
    return (
        f"\nOpen {out / _REPORT} for the whole report. Two things to try next:\n"
        f"  diprober estimate {shlex.quote(str(out / _LOG))} --relay {slowest}{method}    # explains one estimate\n"
        "  diprober demo --conditions internet    # adds delays, rate limits and browsing users; takes minutes\n"
    )


@contextlib.contextmanager
def _fresh_folder(out: Path) -> Iterator[None]:
    """Locks the folder, and sets earlier results aside, since another network's log would mix into this one's."""
    with locked(out):
        if earlier := [out / name for name in (_LOG, _TRUTH, _ESTIMATES, _REPORT, LATEST) if (out / name).exists()]:
            place = next(path for n in itertools.count(1) if not (path := out / f".earlier-{n}").exists())
            place.mkdir()
            for path in earlier:
                path.rename(place / path.name)
            logger.info("Earlier results were moved to %s", place)
        yield
