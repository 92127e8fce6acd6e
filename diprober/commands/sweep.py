"""Runs a sweep for the command line and for the API."""

import contextlib
import itertools
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from diprober.commands.overwrite_guard import check_output
from estimator.errors import InputError
from estimator.files.reading import STANDARD_INPUT
from estimator.files.settings import normal_key
from estimator.files.writing import write_atomically
from estimator.interface import Estimator
from estimator.threads import available_cores
from sim.flow.plugins import method_from
from sim.flow.scenario import read_scenario_keys
from sim.flow.sweep import Sweep, grid_runs, run_sweep


def named_methods(methods: Any) -> dict[str, str | Estimator]:
    """From one method, several, or a dict of them. An estimator goes by its class's name."""
    if isinstance(methods, Mapping):
        return {name: method_from(method) for name, method in methods.items()}
    named: dict[str, str | Estimator] = {}
    for given in methods if isinstance(methods, Iterable) and not isinstance(methods, str) else [methods]:
        method = method_from(given)
        name = method if isinstance(method, str) else type(method).__name__
        # A second estimator of one class gets a number.
        free = (each for n in itertools.count(1) if (each := name if n == 1 else f"{name} {n}") not in named)
        named[name if isinstance(method, str) else next(free)] = method
    return named


def sweep_over(
    files: Sequence[Path],
    keys: Mapping[str, Any],
    grid: Mapping[str, Sequence[Any]],
    methods: Any,
    seeds: int,
    output: Path | None,
    jobs: int | None,
    dask: str | None,
) -> Sweep:
    """`keys` hold for every run. Finished runs are kept beside the `output`, if there is one."""
    keys, grid = ({normal_key(key): value for key, value in each.items()} for each in (keys, grid))
    if both := keys.keys() & grid.keys():
        raise InputError(f"{min(both)} is set twice. Remove one.")
    stems_differ = len({path.stem for path in files}) == len(set(files))
    scenarios = {path.stem if stems_differ else str(path): read_scenario_keys(path) | keys for path in files}
    runs = grid_runs(scenarios or {"default": keys}, grid, named_methods(methods), seeds)
    check_output(output, "csv", [*files, *{run.scenario.network for run in runs}])
    with contextlib.ExitStack() as stack:
        store = Path(f"{output}.runs" if output else stack.enter_context(tempfile.TemporaryDirectory()))
        sweep = Sweep(runs, run_sweep(runs, store, jobs or available_cores(), dask))
    if output and str(output) != STANDARD_INPUT:
        write_atomically(output, sweep.csv())
    return sweep
