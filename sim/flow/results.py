"""How far a simulation's estimates are from the truth, what the cheats gained, and how the clients fared."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from estimator import scoring
from estimator.arrays import Bools, Floats, Ints
from estimator.interface import InferredLoad
from estimator.pairs import CLASS_NAMES
from estimator.tabular import Columns, Tabular
from sim.flow import plots

ByClass = dict[str, float | None]
SHOWN_PERCENTILES = 1, 5, 25, 50, 75, 95, 99


@dataclass(frozen=True, repr=False)
class Snapshot(Tabular):
    """The relays present after an epoch. One whose estimate is NaN is scored at its `weight`."""

    names: Sequence[str]
    identity: Ints
    classes: Ints
    truth: Floats
    estimate: Floats
    low: Floats | None = None
    high: Floats | None = None
    has_scale: bool = True
    load: InferredLoad | None = None
    weight: Floats | None = None
    """In the consensus that follows."""
    cheats: Bools | None = None
    """True for a relay that lies, favours probes, colludes or hides a shared link."""

    @property
    def fingerprints(self) -> list[str]:
        return [self.names[i] for i in self.identity]

    def columns(self) -> Columns:
        classes = [CLASS_NAMES[number] for number in self.classes.tolist()]
        ends = {} if self.low is None or self.high is None else {"low": self.low, "high": self.high}
        return {
            "fingerprint": self.fingerprints,
            "class": classes,
            "truth": self.truth,
            "estimate": self.estimate,
            **ends,
            **({} if self.cheats is None else {"cheats": self.cheats}),
        }

    def _summary(self) -> str:
        return f"{len(self.truth):,} relays, {int(np.isfinite(self.estimate).sum()):,} of them with an estimate"

    @cached_property
    def _counted(self) -> Floats:
        return scoring.completed(self.estimate, self.weight, self.classes)

    def relative_error(self) -> Floats:
        if not self.has_scale:
            return np.full(len(self.truth), np.nan)
        return scoring.relative_errors(self._counted, self.truth)

    def share_error(self) -> Floats:
        """Of each relay's share of its class."""
        return scoring.relative_errors(scoring.on_the_scale_of(self.truth, self._counted, self.classes), self.truth)

    def misplaced(self) -> float:
        """The part of the traffic that the estimates would send to the wrong relay of its class."""
        return scoring.total_moved(scoring.traffic_moved(self.truth, self._counted, self.classes))

    def gain(self) -> float | None:
        """The cheats' estimates over their capacities, relative to the honest relays'. At 1, cheating does not pay."""
        if self.cheats is None or self.cheats.all() or not self.cheats.any():
            return None
        cheats, honest = (self._counted[each].sum() / self.truth[each].sum() for each in (self.cheats, ~self.cheats))
        return float(cheats / honest) if honest > 0 else None

    def errors(self) -> dict[str, Any]:
        error, share_error = self.relative_error(), self.share_error()
        return {
            "error": self.class_means(error),
            "mean_error": float(error.mean()) if self.has_scale else None,
            "share_error": self.class_means(share_error),
            "share_error_quartiles": np.percentile(share_error, [25, 50, 75]).tolist(),
            "coverage": self.class_means(self.coverage()),
            "misplaced": self.misplaced(),
            "unmeasured": int(np.isnan(self.estimate).sum()),
            "gain": self.gain(),
        }

    def coverage(self) -> Floats:
        """1 where the interval holds the truth, 0 where not, and NaN without an estimate."""
        if self.low is None or self.high is None:
            return np.full(len(self.truth), np.nan)
        return scoring.is_covered(self.estimate, self.low, self.high, self.truth)

    def class_means(self, values: Floats) -> ByClass:
        groups = (values[(self.classes == number) & np.isfinite(values)] for number in range(len(CLASS_NAMES)))
        return {
            name: float(group.mean()) if len(group) else None for name, group in zip(CLASS_NAMES, groups, strict=True)
        }


@dataclass(frozen=True)
class ClientsLot:
    """Each array has a row for each client flow."""

    rates: Floats
    is_on_a_full_relay: Bools


@dataclass(frozen=True)
class PassCost:
    """What it took to probe the relays of one epoch."""

    bytes: float
    hours: float | None
    """As the scanner's pass took. At a fixed width, with its link full throughout, or None without one."""
    filled: float
    """The share of all capacity that is on relays which the probes filled."""
    joint_bytes: float = 0.0
    """The part of the bytes that joint tests took."""


@dataclass(frozen=True)
class Day:
    """The bytes of one day in real time, and the figures at its end."""

    day: int
    bytes: float
    misplaced: float
    coverage: float | None
    consensus_misplaced: float
    measured: float
    """The share of all capacity that is on relays with an estimate."""


@dataclass(frozen=True, repr=False)
class Outcome(Tabular):
    """One method's results. Errors are mean relative errors, as fractions, by class."""

    error: ByClass
    """The mean relative error of the final estimates, by class."""
    share_error: ByClass
    """The same for each relay's share of its class."""
    path_bandwidth: dict[str, float | None]
    """The `mean`, `std`, `min` and `max` of the clients' rates under the final weights. In bytes/s."""
    coverage: ByClass
    """The share of the 95% intervals that hold the truth, by class."""
    by_epoch: list[dict[str, Any]]
    """The errors after each epoch."""
    final: Snapshot
    """The relays at the end, with `fingerprints`, `classes`, `truth`, `estimate`, `low`, `high` and `cheats`."""
    misplaced: float
    """The share of the traffic that the final estimates would send to the wrong relay."""
    first_misplaced: float
    """The same for the consensus that the run started from."""
    last_pass: PassCost
    """What the last pass took: its `bytes`, `joint_bytes` and `hours`, and the `filled` share of the capacity."""
    by_day: list[Day]
    """Each day's figures, if the scenario has `days`."""
    client_percentiles: list[float]
    """The clients' rates, from the 0th percentile to the 100th. In bytes/s."""
    overloaded: float | None
    """The share of the flows whose path has a relay that its clients fill."""
    unmeasured: int
    """How many relays have no estimate."""
    gain: float | None
    """What `final.cheats` gained, if there are any."""

    def plot(self, folder: plots.Folder = None) -> plots.Plots:
        """Matplotlib figures by name. With a `folder`, each is also saved there as PDF and as PNG."""
        return plots.compared({"": [self.figures()]}, folder)

    def columns(self) -> Columns:
        """A row for each epoch, or day."""
        found: dict[str, list[Any]] = {"epoch": list(range(1, len(self.by_epoch) + 1))}
        found["misplaced"] = [epoch["misplaced"] for epoch in self.by_epoch]
        for metric, name in product(("error", "share_error", "coverage"), CLASS_NAMES):
            found[f"{metric}_{name}"] = [np.nan if (v := epoch[metric][name]) is None else v for epoch in self.by_epoch]
        for name in ("bytes", "consensus_misplaced", "measured") if self.by_day else ():
            found[name] = [getattr(day, name) for day in self.by_day]
        return found

    def _summary(self) -> str:
        length = f"{len(self.by_epoch)} {'days' if self.by_day else 'epochs'}"
        return f"{self.misplaced:.1%} of the traffic misplaced on {len(self.final.truth):,} relays after {length}"

    def as_dict(self) -> dict[str, Any]:
        figures = {
            name: getattr(self, name) for name in ("error", "share_error", "path_bandwidth", "coverage", "by_epoch")
        }
        return figures | {
            "misplaced": self.misplaced,
            "pass": asdict(self.last_pass),
            **({"by_day": list(map(asdict, self.by_day))} if self.by_day else {}),
            "mean_error": self.by_epoch[-1]["mean_error"],
            "unmeasured": self.unmeasured,
            "cheats": 0 if self.final.cheats is None else int(self.final.cheats.sum()),
            "gain": self.gain,
            "client_percentiles": {str(at): self.client_percentile(at) for at in SHOWN_PERCENTILES},
            "overloaded": self.overloaded,
            "inferred_load": asdict(self.final.load) if self.final.load else None,
        }

    def client_percentile(self, percent: int) -> float | None:
        return self.client_percentiles[percent] if self.client_percentiles else None

    def figures(self) -> plots.Figures:
        """All that a sweep keeps, and that the plots need."""
        errors, classes = self.final.share_error(), self.final.classes
        by_class = {name: _percentiles(errors[classes == number]) for number, name in enumerate(CLASS_NAMES)}
        return self.as_dict() | {"percentiles": {"clients": self.client_percentiles, **by_class}}


class Outcomes(dict[str, Outcome], Tabular):
    """By the methods' names. Its table has the rows of them all."""

    def columns(self) -> Columns:
        rows = [{"method": method, **row} for method, outcome in self.items() for row in outcome]
        return {name: [row[name] for row in rows] for name in (rows[0] if rows else ())}

    def _summary(self) -> str:
        return ", ".join(self)

    def plot(self, folder: plots.Folder = None) -> plots.Plots:
        """Matplotlib figures by name. With a `folder`, each is also saved there as PDF and as PNG."""
        return plots.compared({name: [outcome.figures()] for name, outcome in self.items()}, folder)


def _percentiles(values: Floats) -> list[float]:
    return np.percentile(values, range(101)).tolist() if len(values) else []


def summarise(
    final: Snapshot,
    by_epoch: list[dict[str, Any]],
    clients: ClientsLot,
    first_misplaced: float,
    last_pass: PassCost,
) -> Outcome:
    bandwidth = {
        name: float(getattr(clients.rates, name)()) if len(clients.rates) else None
        for name in ("mean", "std", "min", "max")
    }
    errors = by_epoch[-1]
    return Outcome(
        errors["error"],
        errors["share_error"],
        bandwidth,
        errors["coverage"],
        by_epoch,
        final,
        errors["misplaced"],
        first_misplaced,
        last_pass,
        by_day=[],
        client_percentiles=_percentiles(clients.rates),
        overloaded=float(clients.is_on_a_full_relay.mean()) if len(clients.rates) else None,
        unmeasured=errors["unmeasured"],
        gain=errors["gain"],
    )
