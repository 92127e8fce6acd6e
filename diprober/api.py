"""The public functions. docs/python.md shows them in use."""

import logging
import math
import os
from collections.abc import Iterable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from diprober.assessment import Assessment, Method, estimates_of
from diprober.commands.offline import settings_of, truth_about
from diprober.commands.simulate import named_methods, run_methods
from diprober.commands.sweep import SweepOptions, sweep_over
from diprober.text.measured import MeasuredRelay
from diprober.text.verdict import load_warning
from estimator import scoring
from estimator.errors import InputError
from estimator.files.times import parse_time
from estimator.files.values import parse_bytes
from estimator.inputs.capacities_table import read_truth
from estimator.inputs.loading import load_measurements
from estimator.inputs.pairs_table import is_frame
from estimator.interface import Load
from estimator.log.measurements import Measurements
from estimator.methods.names import DEFAULT_METHOD, DEFAULT_TOLERANCE
from estimator.pairs import Pairs
from estimator.plugins import AnyMethod, estimator_of
from estimator.scoring import Score
from estimator.threads import available_cores
from estimator.tracker import Estimates
from sim.flow.results import Outcomes
from sim.flow.scenario import build_scenario
from sim.flow.sweep import Sweep
from sim.flow.world import Hook

logger = logging.getLogger(__name__)

_Path = str | os.PathLike[str]
_Time = datetime | str | float | None
_DataFrame = Any
_Methods = AnyMethod | Iterable[AnyMethod] | Mapping[str, AnyMethod]


def load(
    *inputs: _Path | _DataFrame,
    consensus: _Path | Iterable[_Path] = (),
    since: _Time = None,
    until: _Time = None,
    strict: bool = False,
) -> Measurements:
    """Read logs, pairs tables, sbws results and extra-info descriptors, as `diprober estimate` does.

    A pandas DataFrame may stand for a pairs table.
    """
    if unknown := [each for each in inputs if not isinstance(each, str | os.PathLike) and not is_frame(each)]:
        raise InputError(f"A {type(unknown[0]).__name__} holds no measurements. Give a path or a DataFrame.")
    documents = [consensus] if isinstance(consensus, str | os.PathLike) else consensus
    return load_measurements(
        [os.fspath(source) for source in inputs if not is_frame(source)],
        consensus=[os.fspath(document) for document in documents],
        since=-math.inf if since is None else parse_time(str(since)),
        until=math.inf if until is None else parse_time(str(until)),
        strict=strict,
        frames=filter(is_frame, inputs),
    )


def estimate(
    measurements: Measurements | Pairs | _Path | _DataFrame,
    method: AnyMethod = DEFAULT_METHOD,
    *,
    clients: float | None = None,
    client_bandwidth: float | str | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    traffic: float | str | None = None,
    reports: bool = True,
) -> Estimates:
    """Run a built-in method, or a fresh estimator of your own, over all epochs."""
    if isinstance(measurements, Pairs):  # A selection of rows may be in any order.
        pairs = measurements[np.lexsort((measurements.time, measurements.relay, measurements.epoch))]
    else:
        pairs = (measurements if isinstance(measurements, Measurements) else load(measurements)).pairs
    rate, total = (parse_bytes(each) if isinstance(each, str) else each for each in (client_bandwidth, traffic))
    estimator = estimator_of(method, Load(clients, rate, total, reports), tolerance)
    found = estimates_of(pairs if reports else pairs.without_reports(), estimator)
    if found.load and not math.isnan(found.load.contradicting_traffic):
        logger.warning("%s", load_warning(found.load))
    return found


def assess(
    measurements: Measurements | _Path | _DataFrame,
    method: AnyMethod | None = None,
    *,
    config: _Path | None = None,
    truth: _Path | None = None,
    clients: float | None = None,
    client_bandwidth: float | str | None = None,
    traffic: float | str | None = None,
    reports: bool | None = None,
) -> Assessment:
    """All that is known of each relay, from its measurements to its vote, as the commands and the report show it.

    With a scanner's `config`, the method, the load and the vote are that scanner's.
    """
    settings = settings_of(None if config is None else Path(config))
    loaded = measurements if isinstance(measurements, Measurements) else load(measurements)
    rate, total = (None if each is None else str(each) for each in (client_bandwidth, traffic))
    chosen = Method.of(method or settings.method(None), settings.load(clients, rate, total, reports))
    true = truth_about(read_truth(Path(truth)), loaded.pairs.fingerprints, truth) if truth else None
    return settings.assess(loaded, chosen, truth=true)


def score(estimates: Estimates | Assessment | Mapping[str, float], truth: _Path | Mapping[str, float]) -> Score:
    """How close any method's estimates are to the truth, as `diprober estimate --truth` says.

    `truth` is a table's path, or capacities by fingerprint. Estimates that are only such capacities have no classes or
    weights, so they are scored as one class, and a relay that they lack counts at their median.
    """
    true = truth if isinstance(truth, Mapping) else read_truth(Path(truth))
    if isinstance(estimates, Assessment):
        found = estimates.score_of(estimates.estimates, true)
    elif isinstance(estimates, Estimates) and estimates.pairs is not None:
        found = Assessment(Measurements(estimates.pairs, [], {}), Method()).score_of(estimates, true)
    elif isinstance(estimates, Estimates | Mapping):
        values = estimates.as_dict() if isinstance(estimates, Estimates) else estimates
        capacity = np.array([values.get(relay, np.nan) for relay in true], float)
        found = scoring.score(capacity, np.array([*true.values()], float), np.zeros(len(true), np.int64))
    else:
        raise InputError(f"A {type(estimates).__name__} holds no estimates. Give what diprober.estimate returns.")
    if not found.relays + found.missing or math.isnan(found.misplaced):
        raise InputError("The truth has none of the measured relays. Give that of the same network.")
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
    method: AnyMethod | None = None,
) -> list[MeasuredRelay]:
    """Measure these relays now, as `diprober measure` does. Give either `config` or `chutney`."""
    # Offline work should not have to load stem and requests.
    from diprober.commands.measure import measure_relays
    from diprober.commands.scan import choose_setup

    file, nodes, folder = (None if path is None else Path(path) for path in (config, chutney, log))
    setup = choose_setup(file, nodes, None, destination, traffic, reports)
    return measure_relays(setup, relays, repeat, folder, method)


def simulate(
    methods: _Methods = DEFAULT_METHOD,
    *,
    log: _Path | None = None,
    before_epoch: Hook | str | None = None,
    order: Any = None,
    **scenario: Any,
) -> Outcomes:
    """Run each method in closed loop. An estimator goes by its class's name.

    `before_epoch` is given the `World`, and may change it. `order` ranks the relays for the scanner. The other keyword
    arguments are scenario keys, and `network` may also be a list or a DataFrame of capacities and classes.
    """
    folder = None if log is None else Path(log)
    return run_methods(
        build_scenario(scenario), named_methods(methods), available_cores(), folder, None, before_epoch, order
    )


def sweep(
    methods: _Methods = DEFAULT_METHOD,
    grid: Mapping[str, Iterable[Any]] | None = None,
    *,
    scenarios: _Path | Iterable[_Path] = (),
    seeds: int = 5,
    output: _Path | None = None,
    jobs: int | None = None,
    dask: str | None = None,
    each_epoch: bool = False,
    before_epoch: Hook | str | None = None,
    order: Any = None,
    **scenario: Any,
) -> Sweep:
    """Run each method on each combination of the grid's values, as `diprober sweep` does. It resumes an `output`.

    A key like "method.drift" varies that parameter of your estimator's class.
    """
    files = [Path(file) for file in ([scenarios] if isinstance(scenarios, str | os.PathLike) else scenarios)]
    values = {key: _listed(each) for key, each in (grid or {}).items()}
    options = SweepOptions(seeds, None if output is None else Path(output), jobs, dask, each_epoch, before_epoch, order)
    return sweep_over(files, scenario, values, methods, options)


def _listed(values: Any) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    return [value.item() if isinstance(value, np.generic) else value for value in values]
