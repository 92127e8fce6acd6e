"""Builds a method from its name."""

from estimator.interface import Estimator, Load
from estimator.methods.diprober import OneStep, WholeHistory
from estimator.methods.names import DEFAULT_TOLERANCE


def build_estimator(name: str, load: Load, tolerance: float = DEFAULT_TOLERANCE) -> Estimator:
    method = OneStep if name == "diprober-o" else WholeHistory
    return method(load.clients or 0, load.client_bandwidth or 1, tolerance)
