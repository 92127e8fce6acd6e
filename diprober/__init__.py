"""DiProber measures the capacity of Tor relays. What this module exports is the public API."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from diprober.api import assess, estimate, load, measure, simulate, sweep
    from diprober.assessment import Assessment
    from diprober.text.measured import MeasuredRelay
    from estimator.errors import DiProberError, InputError
    from estimator.interface import Capacities, Estimator
    from estimator.log.measurements import Measurements
    from estimator.pairs import Pairs
    from estimator.tracker import Estimates
    from sim.flow.results import Outcome, Outcomes
    from sim.flow.sweep import Sweep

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
    "Sweep",
    "assess",
    "estimate",
    "load",
    "measure",
    "simulate",
    "sweep",
]

# Imported on first use, since the command line passes through here and must start at once.
_HOMES = ("estimator.errors", "estimator.pairs", "estimator.interface", "diprober.api", "sim.flow.results")


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'diprober' has no attribute {name!r}")
    import_module("diprober.shadowing").check_packages()
    return next(getattr(module, name) for module in map(import_module, _HOMES) if hasattr(module, name))


def __dir__() -> list[str]:
    return __all__
