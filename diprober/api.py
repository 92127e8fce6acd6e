"""The public functions. docs/python.md shows them in use, and its tables are made from these docstrings."""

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
    """Reads logs, pairs tables, sbws's results and extra-info descriptors into `Measurements`.

    inputs: Files, folders or archives, or DataFrames of pairs.
    consensus: Consensus files, for tables without position probabilities.
    since: Leaves out what came before this time.
    until: Leaves out this time and what came after.
    strict: Whether a bad row is an error, and not a warning.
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
    """Runs a method over all epochs, and returns its `Estimates`.

    measurements: `Measurements`, `Pairs`, a DataFrame or a path.
    method: A method's name, or an `Estimator` or its class.
    tolerance: For the paper's methods, how far m1 / (2 m2) may be from 1 at a relay with spare capacity.
    clients: The mean number of client flows. By default it is inferred.
    client_bandwidth: A flow's mean rate. By default it is inferred. In bytes/s.
    traffic: All clients' traffic, counted once for each path. By default it is inferred. In bytes/s.
    reports: Whether to use the traffic that relays report.
    """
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
    """Returns an `Assessment` of each relay, from its measurements to its vote, as the commands show it.

    measurements: `Measurements`, a DataFrame or a path.
    method: A method's name, or an `Estimator` or its class. By default it is the configuration's, or `diprober-net`.
    config: A scanner's configuration, whose method, load and vote are then used.
    truth: A table of true capacities.
    clients: The mean number of client flows. By default it is inferred.
    client_bandwidth: A flow's mean rate. By default it is inferred. In bytes/s.
    traffic: All clients' traffic, counted once for each path. By default it is inferred. In bytes/s.
    reports: Whether to use the traffic that relays report.
    """
    settings = settings_of(None if config is None else Path(config))
    loaded = measurements if isinstance(measurements, Measurements) else load(measurements)
    rate, total = (None if each is None else str(each) for each in (client_bandwidth, traffic))
    chosen = Method.of(method or settings.method(None), settings.load(clients, rate, total, reports))
    true = truth_about(read_truth(Path(truth)), loaded.pairs.fingerprints, truth) if truth else None
    return settings.assess(loaded, chosen, truth=true)


def score(estimates: Estimates | Assessment | Mapping[str, float], truth: _Path | Mapping[str, float]) -> Score:
    """Returns a `Score` of how close any method's estimates are to the truth.

    estimates: `Estimates`, an `Assessment`, or capacities by fingerprint. Those last are scored as one class, and a
        relay that they lack counts at their median.
    truth: A table's path, or capacities by fingerprint.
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
    """Measures some relays now, and returns a `MeasuredRelay` for each.

    relays: Nicknames or fingerprints.
    config: A scanner's configuration. Give either this or `chutney`.
    chutney: A chutney network's `net/nodes` folder.
    repeat: How often each relay is measured.
    log: A folder in which to keep the pairs.
    destination: A URL to download from, in place of the configured ones.
    traffic: All clients' traffic, counted once for each path. In bytes/s.
    reports: Whether to use the traffic that relays report.
    method: A method's name, or an `Estimator` or its class.
    """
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
    """Runs each method in closed loop on the simulator, and returns their `Outcomes`.

    methods: Names, estimators or their classes, or a dict of them by label.
    log: A folder for the scanner's log and `truth.csv`.
    before_epoch: A function that gets the `World`, and may change it.
    order: An order of visits.
    scenario: Any scenario keys. `network` may also be a list like `[(2e6, "guard"), ("500 kB/s", "exit")]`, or a
        DataFrame with the columns `capacity` and `class`. That has 165 client flows a relay, unless you set `clients`.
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
    """Runs each method on each combination of the grid's values and on several seeds, and returns a `Sweep`.

    methods: Names, estimators or their classes, or a dict of them by label.
    grid: The values to try, by scenario key. A key like `method.drift` varies a parameter of your estimator.
    scenarios: Scenario files.
    seeds: How many seeds each combination gets.
    output: A CSV file for the results. With it, an interrupted sweep resumes.
    jobs: How many runs go at once. By default there is one for each core.
    dask: The address of a Dask scheduler to run on.
    each_epoch: Whether the table has rows for every epoch.
    before_epoch: A function that gets the `World`, and may change it.
    order: An order of visits.
    scenario: Any scenario keys that all runs share.
    """
    files = [Path(file) for file in ([scenarios] if isinstance(scenarios, str | os.PathLike) else scenarios)]
    values = {key: _listed(each) for key, each in (grid or {}).items()}
    options = SweepOptions(seeds, None if output is None else Path(output), jobs, dask, each_epoch, before_epoch, order)
    return sweep_over(files, scenario, values, methods, options)


def _listed(values: Any) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    return [value.item() if isinstance(value, np.generic) else value for value in values]
