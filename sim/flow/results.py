"""How far a simulation's estimates are from the truth."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from estimator import scoring
from estimator.arrays import Floats, Ints
from estimator.interface import InferredLoad
from estimator.pairs import CLASS_NAMES
from estimator.tabular import Columns, Tabular

ByClass = dict[str, float | None]


@dataclass(frozen=True, repr=False)
class Snapshot(Tabular):
    """The relays present after an epoch. Those never measured have NaN as their estimate."""

    names: Sequence[str]
    identity: Ints
    classes: Ints
    truth: Floats
    estimate: Floats
    low: Floats | None = None
    high: Floats | None = None
    has_scale: bool = True
    load: InferredLoad | None = None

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
        }

    def _summary(self) -> str:
        return f"{len(self.truth):,} relays, {int(np.isfinite(self.estimate).sum()):,} of them with an estimate"

    def relative_error(self) -> Floats:
        return (
            scoring.relative_errors(self.estimate, self.truth) if self.has_scale else np.full(len(self.truth), np.nan)
        )

    def share_error(self) -> Floats:
        """Of each relay's share among the measured relays of its class."""
        return scoring.relative_errors(scoring.on_the_scale_of(self.truth, self.estimate, self.classes), self.truth)

    def misplaced(self) -> float:
        """The part of the traffic that the estimates would send to the wrong relay of its class."""
        return scoring.total_moved(scoring.traffic_moved(self.truth, self.estimate, self.classes))

    def completed_by(self, weight: Floats) -> "Snapshot":
        """A relay without an estimate gets the share of its class that it has of these weights."""
        known = np.isfinite(self.estimate)
        estimated, weighed = (np.bincount(self.classes[known], each[known], 3) for each in (self.estimate, weight))
        scale = np.divide(estimated, weighed, out=np.ones(3), where=weighed > 0)
        return replace(self, estimate=np.where(known, self.estimate, weight * scale[self.classes]))

    def errors(self) -> dict[str, Any]:
        return {
            "error": self.class_means(self.relative_error()),
            "share_error": self.class_means(self.share_error()),
            "coverage": self.class_means(self.coverage()),
            "misplaced": self.misplaced(),
        }

    def coverage(self) -> Floats:
        """1 where the interval holds the truth, 0 where not, NaN where there is none."""
        if self.low is None or self.high is None:
            return np.full(len(self.truth), np.nan)
        return scoring.is_covered(self.low, self.high, self.truth)

    def class_means(self, values: Floats) -> ByClass:
        groups = (values[(self.classes == number) & np.isfinite(values)] for number in range(len(CLASS_NAMES)))
        return {
            name: float(group.mean()) if len(group) else None for name, group in zip(CLASS_NAMES, groups, strict=True)
        }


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
    share_error: ByClass
    path_bandwidth: dict[str, float | None]
    """The mean, std, min and max of the clients' rates under the final weights."""
    coverage: ByClass
    by_epoch: list[dict[str, Any]]
    """After each epoch: `error`, `share_error` and `coverage` by class, and `misplaced`."""
    final: Snapshot
    misplaced: float
    first_misplaced: float
    """Of the consensus that the run started from."""
    last_pass: PassCost
    by_day: list[Day]
    """Empty unless the scenario has `days`."""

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
            "unmeasured": int(np.isnan(self.final.estimate).sum()),
            "inferred_load": asdict(self.final.load) if self.final.load else None,
        }


class Outcomes(dict[str, Outcome], Tabular):
    """By the methods' names. Its table has the rows of them all."""

    def columns(self) -> Columns:
        rows = [{"method": method, **row} for method, outcome in self.items() for row in outcome]
        return {name: [row[name] for row in rows] for name in (rows[0] if rows else ())}

    def _summary(self) -> str:
        return ", ".join(self)


def summarise(
    final: Snapshot,
    by_epoch: list[dict[str, Any]],
    client_rates: Floats,
    first_misplaced: float,
    last_pass: PassCost,
) -> Outcome:
    bandwidth = {
        name: float(getattr(client_rates, name)()) if len(client_rates) else None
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
    )
