"""Builds a method from its name."""

from collections.abc import Callable

from estimator.errors import InputError
from estimator.interface import Estimator, Load
from estimator.methods.names import DEFAULT_TOLERANCE, PLAIN, SELF_CALIBRATING, check_method
from estimator.methods.net.method import NetworkAware, WithInferredLoad
from estimator.methods.paper.baselines import Sbws, TorFlowP
from estimator.methods.paper.diprober import OneStep, WholeHistory
from estimator.methods.paper.mleflow import ClosedForm, Quantised
from estimator.methods.plain import Plain


def build_estimator(name: str, load: Load, tolerance: float = DEFAULT_TOLERANCE) -> Estimator:
    """Whatever the method needs to know of the load, and `load` leaves open, is inferred."""
    name = check_method(name)
    if not 0 <= tolerance <= 1:
        raise InputError(f"The tolerance must be from 0 (the exact test) to 1, not {tolerance:g}.")
    if name == SELF_CALIBRATING:
        return NetworkAware(load)
    if name == PLAIN:
        return Plain(load)
    if name in ("torflow-p", "sbws"):
        return TorFlowP() if name == "torflow-p" else Sbws()
    told: dict[str, Callable[[float, float], Estimator]] = {
        "diprober-wh": lambda clients, rate: WholeHistory(clients, rate, tolerance),
        "diprober-o": lambda clients, rate: OneStep(clients, rate, tolerance),
        "mleflow-q": lambda clients, rate: Quantised(clients),
        "mleflow-cf": lambda clients, rate: ClosedForm(clients),
    }
    needs_rate = name.startswith("diprober") and load.clients != 0
    if load.clients is None or (needs_rate and load.client_bandwidth is None):
        return WithInferredLoad(load, told[name])
    return told[name](load.clients, load.client_bandwidth or 1.0)
