"""The public functions. docs/python.md shows them in use."""

import itertools
import logging
import math
import os
from collections.abc import Iterable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from diprober.commands.simulate import run_methods
from diprober.text.measured import MeasuredRelay
from diprober.text.tables import load_warning
from estimator.interface import Estimator, Load
from estimator.loading.inputs import load_measurements
from estimator.log.measurements import Measurements
from estimator.methods.names import DEFAULT_METHOD, DEFAULT_TOLERANCE, SIMULATED_METHODS, check_method
from estimator.methods.registry import build_estimator
from estimator.parsing.times import parse_time
from estimator.parsing.values import parse_bytes
from estimator.support.threads import available_cores
from estimator.tracker import Estimates, Tracker
from sim.flow.results import Outcome
from sim.flow.scenario import build_scenario

logger = logging.getLogger(__name__)

_Path = str | os.PathLike[str]
_Time = datetime | str | float | None


def load(
    *inputs: _Path,
    consensus: _Path | Iterable[_Path] = (),
    since: _Time = None,
    until: _Time = None,
    strict: bool = False,
) -> Measurements:
    """Read logs, pairs tables, sbws results and extra-info descriptors, as `diprober estimate` does."""
    documents = [consensus] if isinstance(consensus, str | os.PathLike) else consensus
    return load_measurements(
        [os.fspath(source) for source in inputs],
        consensus=[os.fspath(document) for document in documents],
        since=-math.inf if since is None else parse_time(str(since)),
        until=math.inf if until is None else parse_time(str(until)),
        strict=strict,
    )


def estimate(
    measurements: Measurements,
    method: str | Estimator = DEFAULT_METHOD,
    *,
    clients: float | None = None,
    client_bandwidth: float | str | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    traffic: float | str | None = None,
    reports: bool = True,
) -> Estimates:
    """Run a built-in method, or a fresh estimator of your own, over all epochs."""
    if isinstance(method, str):
        rate, total = (parse_bytes(each) if isinstance(each, str) else each for each in (client_bandwidth, traffic))
        method = build_estimator(method, Load(clients, rate, total, reports), tolerance)
    tracker = Tracker(method)
    tracker.feed(measurements.pairs if reports else measurements.pairs.without_reports())
    found = tracker.estimates()
    if found.load and not math.isnan(found.load.contradicting_traffic):
        logger.warning("%s", load_warning(found.load))
    return found


def measure(
    *relays: str,
    config: _Path | None = None,
    chutney: _Path | None = None,
    repeat: int = 1,
    log: _Path | None = None,
    destination: str | None = None,
    traffic: float | str | None = None,
    reports: bool | None = None,
) -> list[MeasuredRelay]:
    """Measure these relays now, as `diprober measure` does. Give either `config` or `chutney`."""
    # Offline work should not have to load stem and requests.
    from diprober.commands.measure import measure_relays
    from diprober.commands.scan import choose_setup

    file, nodes, folder = (None if path is None else Path(path) for path in (config, chutney, log))
    return measure_relays(choose_setup(file, nodes, None, destination, traffic, reports), relays, repeat, folder)


def simulate(
    methods: str | Iterable[str | Estimator] | Mapping[str, str | Estimator] = DEFAULT_METHOD,
    *,
    log: _Path | None = None,
    **scenario: Any,
) -> dict[str, Outcome]:
    """Run each method in closed loop. Keyword arguments are scenario keys; an estimator goes by its class's name."""
    named: dict[Any, str | Estimator]
    if isinstance(methods, Mapping):
        named = dict(methods)
    else:
        listed = [methods] if isinstance(methods, str) else methods
        named = {}
        for method in listed:
            name = method if isinstance(method, str) else type(method).__name__
            # A second estimator of one class gets a number.
            free = (each for n in itertools.count(1) if (each := name if n == 1 else f"{name} {n}") not in named)
            named[name if isinstance(method, str) else next(free)] = method
    checked = {name: check_method(m, SIMULATED_METHODS) if isinstance(m, str) else m for name, m in named.items()}
    return run_methods(build_scenario(scenario), checked, available_cores(), None if log is None else Path(log))
