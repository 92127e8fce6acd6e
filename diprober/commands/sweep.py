"""Runs a sweep for the command line and for the API, and lays out its summary."""

import contextlib
import math
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from diprober.commands.overwrite_guard import check_output
from diprober.commands.simulate import named_methods, sweep_key
from diprober.text.layout import Table, Text
from estimator.errors import InputError
from estimator.files.reading import STANDARD_INPUT
from estimator.files.writing import write_atomically
from estimator.threads import available_cores
from sim.flow.scenario import read_scenario_keys
from sim.flow.sweep import Sweep, grid_runs, run_sweep


@dataclass(frozen=True)
class SweepOptions:
    seeds: int
    output: Path | None
    """Finished runs are kept beside it."""
    jobs: int | None
    dask: str | None
    each_epoch: bool
    before_epoch: Any
    order: Any


def sweep_over(
    files: Sequence[Path], keys: Mapping[str, Any], grid: Mapping[str, Sequence[Any]], methods: Any, how: SweepOptions
) -> Sweep:
    """`keys` hold for every run."""
    keys, grid = ({sweep_key(key): value for key, value in each.items()} for each in (keys, grid))
    if both := keys.keys() & grid.keys():
        raise InputError(f"{min(both)} is set twice. Remove one.")
    # A value that is given twice would count its seeds twice.
    grid = {key: list({repr(value): value for value in values}.values()) for key, values in grid.items()}
    stems_differ = len({path.stem for path in files}) == len(set(files))
    scenarios = {path.stem if stems_differ else str(path): read_scenario_keys(path) | keys for path in files}
    runs = grid_runs(
        scenarios or {"default": keys}, grid, named_methods(methods), how.seeds, how.before_epoch, how.order
    )
    output = None if str(how.output) == STANDARD_INPUT else how.output
    check_output(output, "csv", [*files, *{run.scenario.network for run in runs}])
    with contextlib.ExitStack() as stack:
        store = Path(f"{output}.runs" if output else stack.enter_context(tempfile.TemporaryDirectory()))
        sweep = Sweep(runs, run_sweep(runs, store, how.jobs or available_cores(), how.dask), how.each_epoch)
    if output:
        write_atomically(output, sweep.csv())
    return sweep


def summary_text(sweep: Sweep) -> Text:
    rows = list(sweep.summary())
    first, seeds = rows[0]["method"], rows[0]["seeds"]
    has_scenarios = len({row["scenario"] for row in rows}) > 1
    names = ["scenario"] * has_scenarios + [*sweep.runs[0].settings, "method"]
    columns = {name: [str(row[name]) for row in rows] for name in names}
    columns["misplaced %"] = [_with_margin(row, "misplaced") for row in rows]
    columns["difference"] = ["" if row["method"] == first else _with_margin(row, "difference", "+") for row in rows]
    columns["error %"] = [_with_margin(row, "mean_error") for row in rows]
    columns["overloaded %"] = [_with_margin(row, "overloaded") for row in rows]
    columns["cheats' gain"] = ["" if math.isnan(row["gain"]) else f"{row['gain']:.2f}" for row in rows]
    columns["no estimate"] = [f"{row['unmeasured']:,.4g}" if row["unmeasured"] else "" for row in rows]
    columns = {name: cells for name, cells in columns.items() if any(cells)}

    notes = [f"Each figure is a mean over {seeds} seeds, with its 95% interval." if seeds > 1 else "This is one seed."]
    if "difference" in columns:
        notes.append(f"The difference is the misplaced traffic less {first}'s under the same seed, in points.")
    if "no estimate" in columns:
        notes.append("A relay without an estimate counts at its consensus weight.")
    return [Table(list(columns), list(zip(*columns.values(), strict=True)), len(names)), "\n".join(["", *notes, ""])]


def _with_margin(row: Mapping[str, Any], name: str, sign: str = "") -> str:
    mean, margin = 100 * row[name], 100 * row[f"{name}_margin"]
    if math.isnan(mean):
        return ""
    return f"{mean:{sign}.2f}" + ("" if math.isnan(margin) else f" \u00b1 {margin:.2f}")
