"""The checks that any estimator should pass, for the tests of whoever writes one.

Each check feeds a new estimator a few epochs from a small, idle network, in one of the forms that a real scanner
produces. They test that it keeps the contract of `Estimator`, and not how accurate it is. For that, use `simulate`.
"""

import copy
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from estimator.arrays import Floats
from estimator.errors import InputError
from estimator.interface import Estimator, Load
from estimator.methods.names import is_plugin
from estimator.pairs import Mark, Pairs
from estimator.plugins import AnyMethod, estimator_of, impossibility, label_of, own_estimator, reporting

__all__ = ["check_estimator"]

_CAPACITY = 1e6 * np.array([1, 20, 3, 8, 0.5, 12, 2, 5, 30, 0.8, 6, 15])
_FINGERPRINTS = [f"{number:040X}" for number in range(1, len(_CAPACITY) + 1)]
_ALL = range(len(_CAPACITY))
_START, _HOUR = 1767225600, 3600
# The paper's methods need a number of clients, and these take next to nothing.
_FEW_CLIENTS = Load(clients=12, client_bandwidth=100)

_Make = Callable[[], Estimator]


def check_estimator(method: AnyMethod) -> None:
    """Raises AssertionError at an estimator's first fault, and says what it was given and what it did.

    method: An estimator's class, a fresh estimator, or a name as `--method` takes it. There is only a warning if
        it takes a lower bound for a measurement, as the paper's methods do.
    """
    is_built_in = isinstance(method, str) and not is_plugin(method)

    def make() -> Estimator:
        return estimator_of(method, _FEW_CLIENTS) if is_built_in else own_estimator(copy.deepcopy(method))

    for check in _CHECKS:
        try:
            check(make)
        except (_Fault, InputError) as error:
            name = method if isinstance(method, str) else label_of(method)
            subject = check.__name__.replace("_", " ").strip()
            raise AssertionError(f"{name} fails the check of {subject}: {error}") from error.__cause__


class _Fault(Exception):
    pass


def _require(holds: Any, otherwise: str) -> None:
    if not np.all(holds):
        raise _Fault(otherwise)


def _epoch(
    number: int, relays: Iterable[int] = _ALL, known: int = len(_CAPACITY), share: float = 1.0, **changed: Any
) -> Pairs:
    """Probes get this `share` of each relay's capacity, with 2% noise. So many relays are `known` so far."""
    relay = np.array(list(relays))
    capacity = _CAPACITY[relay]
    alone, both = share * capacity * np.random.default_rng(number).lognormal(0, 0.02, (2, len(relay)))
    columns = {
        "epoch": _START + number * _HOUR,
        "time": _START + number * _HOUR + np.arange(len(relay)),
        "m1": alone,
        "m2": both / 2,
        "first": both / 2,
        "weight": _CAPACITY.mean(),
        "observed": _CAPACITY.mean(),
        "relayed": 0.0,
        "marks": Mark.FILLED.value,
    }
    p = np.full((len(relay), 3), 1 / len(_CAPACITY))
    return Pairs.of(_FINGERPRINTS[:known], relay, p, **columns | changed)


def _asked(estimator: Estimator, fingerprints: Sequence[str]) -> Floats:
    """The capacities and their intervals' ends, as rows."""
    with reporting("capacities()"):
        found = estimator.capacities()
        fault = impossibility(found, fingerprints)
    _require(not fault, f"capacities() returned {fault}.")
    capacity = np.asarray(found.capacity, float)
    _require(
        len(capacity) == len(fingerprints),
        f"capacities() returned {len(capacity)} values for {len(fingerprints)} relays. Give NaN where there is none.",
    )
    return np.array([capacity] if found.low is None else [capacity, found.low, found.high], float)


def _after(make: _Make, epochs: Sequence[Pairs], asks_each_time: bool = False) -> Floats:
    estimator = make()
    for pairs in epochs:
        with reporting("update()"):
            estimator.update(copy.deepcopy(pairs))
        if asks_each_time:
            _asked(estimator, pairs.fingerprints)
    return _asked(estimator, epochs[-1].fingerprints)


def _are_equal(one: Floats, other: Floats) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-6, equal_nan=True)


def _shapes_and_intervals(make: _Make) -> None:
    found = _after(make, [_epoch(number) for number in range(5)], asks_each_time=True)
    capacity = found[0]
    _require(capacity > 0, "a relay has no estimate above 0 after five pairs that filled it.")
    _require(~np.isnan(found), "an estimate lacks an end of its interval.")
    fastest, slowest = capacity[_CAPACITY.argmax()], capacity[_CAPACITY.argmin()]
    _require(fastest > slowest, "the fastest relay's estimate is not above the slowest one's. Index by pairs.relay.")


def _newcomers(make: _Make) -> None:
    epochs = [_epoch(0, range(6), known=6), _epoch(1, range(9), known=9), *map(_epoch, range(2, 7))]
    capacity = _after(make, epochs, asks_each_time=True)[0]
    _require(capacity > 0, "a relay that joined after the first epoch has no estimate.")


def _epochs_with_few_relays(make: _Make) -> None:
    """Under a budget, an epoch visits only some relays, and may visit one twice."""
    epochs = [*map(_epoch, range(5)), _epoch(5, [1, 1, 8]), _epoch(6, [8])]
    capacity = _after(make, epochs, asks_each_time=True)[0]
    _require(capacity > 0, "a relay lost its estimate in an epoch that did not visit it, or visited it twice.")
    # Those pairs were in row 0, and of fast relays. Relay 0 is half as fast as relay 6.
    _require(capacity[0] < capacity[6], "a pair was credited to the wrong relay. Index by pairs.relay, not by row.")


def _unknown_columns(make: _Make) -> None:
    """A table of pairs may lack the first probe's second rate, and a relay may report no traffic."""
    capacity = _after(make, [_epoch(number, first=np.nan, relayed=np.nan, marks=0) for number in range(5)])[0]
    _require(capacity > 0, "a relay has no estimate if first, relayed and advertised are NaN. Use pairs.shared.")


def _lower_bounds(make: _Make) -> None:
    bounds = [_epoch(number, marks=Mark.LIMITED.value) for number in range(3)]
    capacity = _after(make, bounds, asks_each_time=True)[0]
    # A relay may well have no estimate here.
    if make().has_scale:
        _require(~(capacity < _CAPACITY / 3), "an estimate is far below what the probes got from that relay.")

    filled = [*map(_epoch, range(3))]
    slow = [_epoch(number, [1], share=0.1, marks=Mark.LIMITED.value) for number in range(3, 9)]
    before, after = (_after(make, epochs)[0] for epochs in (filled, filled + slow))
    _require(~np.isnan(after[1]) | np.isnan(before[1]), "a relay lost its estimate through a lower bound.")
    if after[1] < 0.8 * before[1]:
        advice = "Where pairs.lower_bound is true, the relay may be far faster than its probes were."
        warnings.warn(f"{type(make()).__name__} takes a lower bound for a measurement. {advice}", stacklevel=3)


def _short_visits(make: _Make) -> None:
    if not make().needs_m1:
        whole = [*map(_epoch, range(5))]
        short = _epoch(5, m1=np.nan, marks=(Mark.FILLED | Mark.SHORT).value)
        before, after = _after(make, whole)[0], _after(make, [*whole, short])[0]
        _require(
            (before / 2 < after) & (after < 2 * before),
            "a short visit, whose m1 is NaN, spoilt an estimate. Use pairs.shared, or set needs_m1 = True.",
        )


def _independent_estimators(make: _Make) -> None:
    epochs = [*map(_epoch, range(3))]
    first = _after(make, epochs)
    _after(make, [_epoch(number, share=0.3) for number in range(3)])
    _require(
        _are_equal(first, _after(make, epochs)),
        "two new estimators gave different results for the same pairs. Keep state in self, and seed random numbers.",
    )


def _the_time_of_asking(make: _Make) -> None:
    """A scanner asks after every epoch, and a re-estimation only at the end."""
    epochs = [_epoch(number, share=share) for number, share in enumerate([1, 1, 0.9, 0.6, 0.6])]
    _require(
        _are_equal(_after(make, epochs), _after(make, epochs, asks_each_time=True)),
        "the result depends on how often capacities() was called. Change the state only in update().",
    )


_CHECKS = (
    _shapes_and_intervals,
    _newcomers,
    _epochs_with_few_relays,
    _unknown_columns,
    _lower_bounds,
    _short_visits,
    _independent_estimators,
    _the_time_of_asking,
)
