"""DiProber measures the capacity of Tor relays. What this module exports is the public API."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from diprober import testing
    from diprober.api import assess, estimate, load, measure, score, simulate, sweep
    from diprober.assessment import Assessment
    from diprober.text.measured import MeasuredRelay
    from estimator.errors import DiProberError, InputError
    from estimator.interface import Capacities, Estimator
    from estimator.log.measurements import Measurements
    from estimator.pairs import Pairs
    from estimator.scoring import Score
    from estimator.tracker import Estimates
    from prober.core.order import Standing
    from sim.flow.results import Outcome, Outcomes
    from sim.flow.sweep import Sweep
    from sim.flow.world import World

__all__ = [
    "Assessment",
    "Capacities",
    "DiProberError",
    "Estimates",
    "Estimator",
    "InputError",
    "MeasuredRelay",
    "Measurements",
    "Outcome",
    "Outcomes",
    "Pairs",
    "Score",
    "Standing",
    "Sweep",
    "World",
    "assess",
    "estimate",
    "load",
    "measure",
    "score",
    "simulate",
    "sweep",
    "testing",
]

# Imported on first use, since the command line passes through here and must start at once. The cheapest come first.
_HOMES = (
    "estimator.errors",
    "estimator.pairs",
    "estimator.interface",
    "prober.core.order",
    "diprober.api",
    "sim.flow.results",
    "sim.flow.world",
)


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'diprober' has no attribute {name!r}")
    import_module("diprober.shadowing").check_packages()
    if name == "testing":
        return import_module("diprober.testing")
    return next(getattr(module, name) for module in map(import_module, _HOMES) if hasattr(module, name))


def __dir__() -> list[str]:
    return __all__
