"""Works out what the page shows."""

import base64
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from diprober.comparison.scanners import Scanners
from diprober.comparison.sections import sections
from diprober.comparison.sides import compare
from diprober.report.methods import broken_assumption, compared
from diprober.text.chain import LINKS
from diprober.text.explaining import SENTENCES, Explainer
from diprober.text.relay_facts import RelayFacts
from diprober.text.summary import summarise
from diprober.text.tables import describe_load
from estimator.errors import InputError
from estimator.interface import Load
from estimator.log.measurements import Measurements
from estimator.methods.names import DEFAULT_METHOD, DEFAULT_TOLERANCE, METHODS, PLAIN, SINGLE_CIRCUIT_METHODS
from estimator.methods.net.method import SelfCalibrating
from estimator.methods.registry import build_estimator
from estimator.pairs import Pairs
from estimator.support.arrays import Array, Floats
from estimator.tracker import Estimates, Tracker
from prober.service.health import Deployment

_OTHER_METHODS = (PLAIN, "diprober-wh", "diprober-o", "mleflow-cf", "sbws")
# These keep the page to a few megabytes, however long the log.
_MAX_PAIRS, _MAX_HISTORY_POINTS = 200_000, 160_000
_MAX_SNAPSHOTS, _TIME_BINS, _MOST_COMPARED = 50, 48, 10
# Under their bare names, these would be taken for those scanners' own files.
_FORMULAS = {"sbws": "sbws's formula on our pairs", "torflow-p": "TorFlow's formula on our pairs"}


@dataclass(frozen=True)
class Subject:
    measurements: Measurements
    methods: tuple[str, ...] = (DEFAULT_METHOD,)
    """The first is the one explained. Alone, it gets the usual baselines beside it."""
    load: Load = field(default_factory=Load)
    tolerance: float = DEFAULT_TOLERANCE
    truth: Mapping[str, float] = field(default_factory=dict)
    others: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """Finished estimates to set beside ours: those of other closed loops."""
    with_baselines: bool = True
    scanners: Scanners | None = None
    deployment: Deployment | None = None
    now: float | None = None
    """The time for which the scan's health is judged."""


def page_data(subject: Subject) -> dict[str, Any]:
    measurements, pairs = subject.measurements, subject.measurements.pairs
    estimates, history = _with_history(
        subject, min(_MAX_SNAPSHOTS, max(_MAX_HISTORY_POINTS // len(pairs.fingerprints), 4))
    )
    facts = RelayFacts(measurements, estimates, subject.deployment, subject.now)
    load, comparison = asdict(estimates.load) if estimates.load else None, None
    place, truth, explainer = facts.place, facts.column(subject.truth), Explainer(facts)

    def columns(found: Estimates) -> dict[str, str | None]:
        rates = {"capacity": found.capacity, "low": found.low, "high": found.high}
        return {
            key: None if values is None else _packed(facts.by_place(found, values)) for key, values in rates.items()
        }

    methods = {subject.methods[0]: estimates.as_dict(), **_other_methods(subject, estimates), **subject.others}
    if subject.scanners:
        comparison = compare(subject.scanners, facts, subject.truth)
        for scanner, values in zip(comparison.scanners[1:], comparison.values[1:], strict=True):
            methods[scanner.name] = dict(zip(comparison.fingerprints, values.tolist(), strict=True))
    numbers = {key: number for number, key in enumerate(SENTENCES)}
    return {
        "method": subject.methods[0],
        "summary": asdict(summarise(facts)),
        "fingerprints": facts.names,
        "nicknames": facts.nicknames,
        "classes": [facts.class_name(i) for i in place.values()],
        "weight": _packed(facts.weight),
        "weightRatio": _packed(facts.weight_ratio),
        "misplaced": _packed(facts.misplaced),
        "bounded": np.flatnonzero(facts.is_bound).tolist(),
        "links": [
            {"name": group.name, "capacity": group.capacity, "relays": [place[relay] for relay in group.fingerprints]}
            for group in sorted(estimates.groups, key=lambda group: -group.capacity)
        ],
        "suspects": [place[relay] for relay, found in estimates.suspected().items() if found.is_evidence],
        "sentences": list(SENTENCES.values()),
        "reasons": [[[numbers[key], *values] for key, *values in explainer.reasons(i)] for i in place.values()],
        "chainLinks": LINKS,
        "chains": _shared([explainer.chain.of(i) for i in place.values()]),
        "comparison": [
            asdict(section) | {"relays": [place.get(relay, relay) for relay in section.relays]}
            for section in (sections(comparison, _MOST_COMPARED) if comparison else ())
        ],
        "steps": [[[*step.circuits, round(step.total)] for step in facts.last_steps(i)] for i in place.values()],
        "truth": _packed(truth) if subject.truth else None,
        "estimates": columns(estimates),
        "methods": [
            {
                "name": _FORMULAS.get(name, name),
                "capacity": _packed(capacity := facts.column(values)),
                "given": name not in METHODS or name in subject.methods[1:],
                "caveat": broken_assumption(name, pairs, load),
                **compared(facts, capacity, truth, name.startswith("torflow-p"), name == subject.methods[0]),
            }
            for name, values in methods.items()
        ],
        "history": [{"time": time, **columns(found)} for time, found in history],
        "load": load,
        "loadInWords": describe_load(estimates.load) if estimates.load else "",
        "pairs": _recent_pairs(pairs, facts.place_of_pair, len(place)),
        "failures": _failures(measurements, facts),
        "timeline": _timeline(measurements, facts.place_of_pair, len(place)),
    }


def _packed(values: Array) -> str:
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


def _shared(chains: list[list[str]]) -> dict[str, Any]:
    """Each text once, since rounded figures recur."""
    numbers: dict[str, int] = {}
    rows = [[numbers.setdefault(text, len(numbers)) for text in chain] for chain in chains]
    return {"texts": list(numbers), "rows": rows}


def _with_history(subject: Subject, snapshots: int) -> tuple[Estimates, list[tuple[float, Estimates]]]:
    estimator = build_estimator(subject.methods[0], subject.load, subject.tolerance)
    tracker, epochs = Tracker(estimator), list(subject.measurements.pairs.epochs())
    every = math.ceil(len(epochs) / snapshots)
    history = []
    for number, epoch in enumerate(epochs, 1):
        tracker.feed(epoch)
        if not isinstance(estimator, SelfCalibrating) and (len(epochs) - number) % every == 0:
            history.append((float(epoch.time.max()), tracker.estimates()))
    if isinstance(estimator, SelfCalibrating):
        history = [(time, tracker.named(found)) for time, found in estimator.retrace(every)]
    return history[-1][1], history


def _other_methods(subject: Subject, main: Estimates) -> dict[str, dict[str, float]]:
    # Where the main method has found the load, the paper's methods need not fit it again.
    is_counted = main.load is not None and not math.isnan(main.load.clients + main.load.client_bandwidth)
    load = Load(main.load.clients, main.load.client_bandwidth) if main.load and is_counted else subject.load
    found = {}
    for name in subject.methods[1:] or (_OTHER_METHODS if subject.with_baselines else ()):
        tracker = Tracker(
            build_estimator(name, load if name in SINGLE_CIRCUIT_METHODS else subject.load, subject.tolerance)
        )
        try:
            tracker.feed(subject.measurements.pairs)
        except InputError:  # The input lacks what this method needs.
            if subject.methods[1:]:
                raise
            continue
        found[name] = tracker.estimates().as_dict()
    found.pop(subject.methods[0], None)
    return found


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


def _failures(measurements: Measurements, facts: RelayFacts) -> dict[str, Any]:
    causes = Counter((failure.cause[:60], failure.blame) for failure in measurements.failures)
    return {
        "causes": [[*cause, count] for cause, count in causes.most_common(12)],
        "relays": {facts.place[relay]: count for relay, count in facts.failure_count.items()},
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
