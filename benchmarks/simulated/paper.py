"""The paper's experiments, and diprober-net on the paper's network."""

import shutil
import tempfile
from pathlib import Path

import diprober
from benchmarks.pages import IMAGES, table
from diprober.paper.reproduction import reproduce
from estimator.threads import available_cores
from sim.flow.scenario import Scenario

_ROWS = {
    "full": ("torflow-p", "mleflow-q", "diprober-o", "diprober-wh", "diprober-wh, exact"),
    "under": ("mleflow-q", "diprober-o", "diprober-wh"),
}


def figures(seed: int) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as out:
        claims = reproduce(Path(out), Scenario(), 5, available_cores())
        shutil.copy(Path(out, "errors-full.png"), IMAGES)
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:5]] for line in claims.splitlines())
    shown = ([cell.replace(" / ", "/") for cell in row] for row in rows if row[1] in _ROWS[row[0]])
    noisy = diprober.simulate(["diprober-net", "diprober-wh"], noise=0.1, seed=seed)
    return {"paper": table(header, shown)} | {
        f"noisy-{method}": "/".join(f"{100 * (error or 0):.1f}" for error in outcome.error.values()) + "%"
        for method, outcome in noisy.items()
    }
