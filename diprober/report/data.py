"""Lays an assessment out as the data of the page, with other methods and scanners beside it."""

import base64
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from diprober.assessment import Assessment, Method
from diprober.comparison.scanners import Scanners
from diprober.comparison.sections import sections
from diprober.comparison.sides import compare
from diprober.text import verdict
from diprober.text.explaining import LINKS, SENTENCES, Explainer
from estimator import scoring
from estimator.arrays import Array, Floats
from estimator.errors import InputError
from estimator.interface import InferredLoad, Load
from estimator.log.measurements import Measurements
from estimator.methods.names import PLAIN, SINGLE_CIRCUIT_METHODS
from estimator.pairs import CLASS_NAMES, Pairs
from estimator.tracker import Estimates

_BASELINES = (PLAIN, "diprober-wh", "diprober-o", "mleflow-cf", "sbws")
# These keep the page to a few megabytes, however long the log.
_MAX_PAIRS, _MAX_HISTORY_POINTS = 200_000, 160_000
_MAX_SNAPSHOTS, _TIME_BINS, _MOST_COMPARED = 50, 48, 10
# Under their bare names, these would be taken for those scanners' own files.
_FORMULAS = {"sbws": "sbws's formula on our pairs", "torflow-p": "TorFlow's formula on our pairs"}
# A method is outside its assumptions if so many of the pairs are.
_NOTABLE = 0.1


@dataclass(frozen=True)
class Beside:
    """What to show beside the assessment. Without `methods` and `finished`, the usual baselines are shown."""

    methods: Sequence[str] = ()
    """To run on the same pairs."""
    finished: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """The estimates of other closed loops, by name."""
    scanners: Scanners | None = None


def page_data(assessment: Assessment, beside: Beside) -> dict[str, Any]:
    measurements, estimates, health = assessment.measurements, assessment.estimates, assessment.health
    relays = len(assessment.fingerprints)
    history = assessment.estimates_over_time(min(_MAX_SNAPSHOTS, max(_MAX_HISTORY_POINTS // relays, 4)))
    explainer, rows = Explainer(assessment), assessment.rows
    others = {**_other_methods(assessment, beside), **beside.finished}
    comparison, disagreement = None, None
    if beside.scanners:
        truth = {relay: true for relay, true in zip(rows, assessment.truth.tolist(), strict=True) if true > 0}
        comparison = compare(beside.scanners, assessment, truth)
        for scanner, values in zip(comparison.scanners[1:], comparison.values[1:], strict=True):
            others[scanner.name] = dict(zip(comparison.fingerprints, values.tolist(), strict=True))
        stakes = dict(zip(comparison.fingerprints, comparison.at_stake.tolist(), strict=True))
        disagreement = _packed(assessment.column(stakes))
    numbers = {key: number for number, key in enumerate(SENTENCES)}
    return {
        "method": _short_name(assessment.method.name),
        "summary": {
            "time": assessment.time,
            "measured": health.weight_measured,
            "bounded": health.weight_bounded,
            "misplaced": assessment.consensus_misplaced,
            "whoseTraffic": verdict.whose_traffic(assessment),
            "load": verdict.load_in_brief(assessment),
            "unnamed": verdict.on_unnamed_relays(assessment),
            "problems": health.problems,
            "notes": list(verdict.notes(assessment)),
        },
        "fingerprints": assessment.fingerprints,
        "nicknames": assessment.nicknames,
        "classes": [CLASS_NAMES[kind] for kind in assessment.classes.tolist()],
        "weight": _packed(assessment.weight),
        "weightRatio": _packed(assessment.weight_ratio),
        "excess": _packed(assessment.excess_traffic),
        "disagreement": disagreement,
        "bounded": np.flatnonzero(assessment.is_bound).tolist(),
        "links": [
            {"name": group.name, "capacity": group.capacity, "relays": [rows[relay] for relay in group.fingerprints]}
            for group in sorted(estimates.groups, key=lambda group: -group.capacity)
        ],
        "suspects": [rows[relay] for relay, found in estimates.suspected().items() if found.is_evidence],
        "sentences": list(SENTENCES.values()),
        "reasons": [[[numbers[key], *values] for key, *values in explainer.reasons(row)] for row in range(relays)],
        "chainLinks": LINKS,
        "chains": _shared([explainer.chain(row) for row in range(relays)]),
        "comparison": [
            asdict(section) | {"relays": [rows.get(relay, relay) for relay in section.relays]}
            for section in (sections(comparison, _MOST_COMPARED) if comparison else ())
        ],
        "steps": [
            [[*each.circuits, round(each.total)] for each in assessment.last_steps(row)] for row in range(relays)
        ],
        "truth": _packed(assessment.truth) if assessment.has_truth else None,
        "score": asdict(assessment.score) if assessment.has_truth else None,
        "estimates": _with_intervals(assessment, estimates),
        "methods": [
            _method(assessment, name, values, is_given=name not in _BASELINES or name in beside.methods)
            for name, values in {assessment.method.name: estimates.as_dict(), **others}.items()
        ],
        "history": [{"time": time, **_with_intervals(assessment, found)} for time, found in history],
        "load": asdict(estimates.load) if estimates.load else None,
        "loadInWords": verdict.describe_load(estimates.load) if estimates.load else "",
        "pairs": _recent_pairs(measurements.pairs, assessment.pair_rows, relays),
        "failures": _failures(assessment),
        "timeline": _timeline(measurements, assessment.pair_rows, relays),
    }


def _with_intervals(assessment: Assessment, found: Estimates) -> dict[str, str | None]:
    rates = {"capacity": found.capacity, "low": found.low, "high": found.high}
    return {key: None if values is None else _packed(assessment.spread(found, values)) for key, values in rates.items()}


def _packed(values: Array) -> str:
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


def _shared(chains: list[list[str]]) -> dict[str, Any]:
    """Each text once, since rounded figures recur."""
    numbers: dict[str, int] = {}
    rows = [[numbers.setdefault(text, len(numbers)) for text in chain] for chain in chains]
    return {"texts": list(numbers), "rows": rows}


def _other_methods(assessment: Assessment, beside: Beside) -> dict[str, Mapping[str, float]]:
    ours, load = assessment.method, assessment.estimates.load
    # Where the main method has found the load, the paper's methods need not fit it again.
    is_counted = load is not None and not math.isnan(load.clients + load.client_bandwidth)
    counted = replace(ours, load=Load(load.clients, load.client_bandwidth)) if load and is_counted else ours
    found: dict[str, Mapping[str, float]] = {}
    for name in beside.methods or (() if beside.finished else _BASELINES):
        method: Method = replace(counted if name in SINGLE_CIRCUIT_METHODS else ours, name=name, own=None)
        try:
            found[name] = method.run(assessment.measurements.pairs).as_dict()
        except InputError:  # The input lacks what this method needs.
            if beside.methods:
                raise
    found.pop(ours.name, None)
    return found


def _method(assessment: Assessment, name: str, values: Mapping[str, float], is_given: bool) -> dict[str, Any]:
    """It is scored against the truth if there is one, and else against the assessment, which then gets no score."""
    capacity = assessment.column(values)
    reference = assessment.truth if assessment.has_truth else assessment.capacity
    reference = np.where(assessment.pair_counts > 0, reference, np.nan)
    has_scale = assessment.estimates.has_scale if name == assessment.method.name else not name.startswith("torflow-p")
    score = scoring.score(capacity, reference, assessment.classes, weight=assessment.weight, has_scale=has_scale)
    is_scored = assessment.has_truth or name != assessment.method.name
    return {
        "name": _short_name(name),
        "capacity": _packed(capacity),
        "given": is_given,
        "caveat": _broken_assumption(name, assessment.measurements.pairs, assessment.estimates.load),
        "error": score.error if is_scored else math.nan,
        "misplaced": score.misplaced if is_scored else math.nan,
    }


def _short_name(name: str) -> str:
    """A plug-in's goes without its folder."""
    return _FORMULAS.get(name, re.sub(r"^[^:]*/(?=[^:]*\.py:)", "", name))


def _broken_assumption(method: str, pairs: Pairs, load: InferredLoad | None) -> str:
    """Why a method cannot be expected to do well on these pairs, if it cannot."""
    if method not in SINGLE_CIRCUIT_METHODS:
        return ""
    if np.mean(pairs.width > 1) > _NOTABLE:
        return "defined for probes of one circuit, and these are wider."
    if np.mean(pairs.lower_bound) > _NOTABLE:
        return "lower bounds are taken for measurements, and many of these pairs are lower bounds."
    if method.startswith("mleflow") and load and np.isfinite(load.demand_quartiles).all():
        return "made for clients that take all they can get, and these do not."
    return ""


def _recent_pairs(pairs: Pairs, relay: Array, relays: int) -> dict[str, Any]:
    order, counts = np.argsort(relay, kind="stable"), np.bincount(relay, minlength=relays)
    most = max(_MAX_PAIRS // relays, 5)
    from_end = np.cumsum(counts)[relay[order]] - np.arange(len(order))
    shown, origin = pairs[order[from_end <= most]], float(pairs.time.min())
    values = {
        "time": shown.time - origin,
        "m1": shown.m1,
        "m2": shown.m2,
        "total": 2 * shown.shared,
        "marks": shown.marks,
    }
    return {
        "origin": origin,
        "counts": counts.tolist(),
        "most": most,
        **{k: _packed(v) for k, v in values.items()},
    }


def _failures(assessment: Assessment) -> dict[str, Any]:
    causes = Counter((failure.cause[:60], failure.blame) for failure in assessment.measurements.failures)
    return {
        "causes": [[*cause, count] for cause, count in causes.most_common(12)],
        "relays": {assessment.rows[relay]: count for relay, count in assessment.failure_counts.items()},
    }


def _timeline(measurements: Measurements, relay: Array, relays: int) -> dict[str, Any]:
    times, failed = measurements.pairs.time, np.array([failure.time for failure in measurements.failures])
    every_time = np.concatenate([times, failed])
    # Whole epochs to a bin where pairs come in lockstep, or the bars would beat against the epochs.
    moments = np.unique(every_time)
    step = float(np.median(np.diff(moments))) if len(moments) > 1 else 3600.0
    width = step * math.ceil((np.ptp(moments) + step) / step / min(_TIME_BINS, max(len(every_time) // 4, 1)))
    edges: Floats = moments[0] - step / 2 + width * np.arange(math.ceil((np.ptp(moments) + step) / width) + 1)
    first = np.full(relays, np.inf)
    np.minimum.at(first, relay, times)
    network = max([relays, *(record.consensus_relays for record in measurements.latest.values())])
    return {
        "edges": edges.tolist(),
        "pairs": np.histogram(times, edges)[0].tolist(),
        "failures": np.histogram(failed, edges)[0].tolist(),
        "coverage": (np.searchsorted(np.sort(first), edges[1:]) / network).tolist(),
        "span": [float(moments[0]), float(moments[-1])],
    }
