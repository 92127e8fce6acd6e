"""Writes the manual's reference tables from the code: python -m benchmarks.tables"""

from benchmarks.pages import table, write_figures
from estimator.files.settings import keys_of
from sim.flow.scenario import Scenario


def tables() -> dict[str, str]:
    rows = ([f"`{key.name}`", key.default, key.unit, key.meaning] for key in keys_of(Scenario))
    return {"scenario-keys": table(["Key", "Default", "Unit", "Meaning"], rows)}


if __name__ == "__main__":
    write_figures(tables())
