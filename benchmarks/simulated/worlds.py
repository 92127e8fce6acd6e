"""diprober-net beside plain, on simulated networks that break its assumptions."""

from typing import Any

import numpy as np
from joblib import Parallel, delayed

from benchmarks.pages import table
from benchmarks.simulated.charts import draw_belief
from estimator.methods.names import PLAIN, SELF_CALIBRATING
from sim.flow.scenario import build_scenario
from sim.flow.simulation import Simulation

PUBLIC = {"network": "public", "conditions": "internet", "epochs": 3}
WORLDS: dict[str, dict[str, Any]] = {
    "None": {},
    "No clients": {"clients": 0},
    "60% load": {"utilisation": 0.6},
    "Traffic follows capacity": {"follows_capacity": 1},
    "Costly client bytes": {"costly_relays": 1 / 3},
    "Clients yield nothing": {"clients_yield": False},
    "Clients give up half, at any load": {"back_off": 0.5},
}
_COLUMNS = (SELF_CALIBRATING, True), (SELF_CALIBRATING, False), (PLAIN, True)
_SEEDS = 3


def error_and_coverage(keys: dict[str, Any], method: str) -> tuple[float, float]:
    final = Simulation(build_scenario(keys), method).run().final
    coverage = np.nan if final.low is None else np.nanmean(final.coverage())
    return float(np.nanmean(final.relative_error())), float(coverage)


def figures(seed: int) -> dict[str, str]:
    results = Parallel(-1)(
        delayed(error_and_coverage)(PUBLIC | keys | {"reports": reports, "scale": 0.2, "seed": each}, method)
        for keys in WORLDS.values()
        for method, reports in _COLUMNS
        for each in range(seed, seed + _SEEDS)
    )
    draw_belief()
    means = np.reshape(results, (len(WORLDS), len(_COLUMNS), _SEEDS, 2)).mean(axis=2)
    rows = (
        [name, *(f"{error:.1%}" + ("" if np.isnan(covered) else f" ({covered:.0%})") for error, covered in cells)]
        for name, cells in zip(WORLDS, means, strict=True)
    )
    return {"worlds": table(["Change", "`diprober-net`", "Without reports", "`plain`"], rows)}
