"""Works out what the page shows."""

import base64
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from diprober.tables import SUSPICIONS, describe_load
from estimator.arrays import Array, Floats
from estimator.errors import InputError
from estimator.formats.measurements import Measurements
from estimator.interface import Load
from estimator.methods.names import DEFAULT_METHOD, DEFAULT_TOLERANCE
from estimator.methods.net.method import SelfCalibrating
from estimator.methods.registry import build_estimator
from estimator.pairs import CLASS_NAMES, Pairs, classes_of
from estimator.tracker import Estimates, Tracker

_OTHER_METHODS = ("diprober-wh", "diprober-o", "mleflow-cf", "sbws")
# These keep the page to a few megabytes, however long the log.
_MAX_PAIRS, _MAX_HISTORY_POINTS = 200_000, 160_000
_MAX_SNAPSHOTS, _TIME_BINS = 50, 48


@dataclass(frozen=True)
class Subject:
    measurements: Measurements
    methods: tuple[str, ...] = (DEFAULT_METHOD,)
    """The first is the one explained. Alone, it gets the usual baselines beside it."""
    load: Load = field(default_factory=Load)
    tolerance: float = DEFAULT_TOLERANCE
    truth: Mapping[str, float] = field(default_factory=dict)
    others: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """Finished estimates to set beside ours: other scanners' files, or other closed loops."""
    with_baselines: bool = True


def page_data(subject: Subject) -> dict[str, Any]:
    measurements = subject.measurements
    pairs = measurements.pairs
    names = sorted({*(pairs.fingerprints[i] for i in np.unique(pairs.relay)), *measurements.latest})
    place = {fingerprint: i for i, fingerprint in enumerate(names)}
    relay = np.array([place.get(fingerprint, -1) for fingerprint in pairs.fingerprints], np.int64)[pairs.relay]
    estimates, history = _with_history(subject, min(_MAX_SNAPSHOTS, max(_MAX_HISTORY_POINTS // len(names), 4)))

    def column(values: Mapping[str, float]) -> str:
        return _packed(np.array([values.get(name, np.nan) for name in names]))

    def columns(found: Estimates) -> dict[str, str | None]:
        rates = {"capacity": found.capacity, "low": found.low, "high": found.high}
        return {
            key: None if values is None else column(dict(zip(found.fingerprints, values.tolist(), strict=True)))
            for key, values in rates.items()
        }

    weight, kind = np.full(len(names), np.nan), np.full(len(names), -1)
    weight[relay], kind[relay] = pairs.weight, classes_of(pairs.p)
    methods = {
        subject.methods[0]: estimates.as_dict(),
        **_other_methods(subject, estimates),
        **subject.others,
    }
    return {
        "method": subject.methods[0],
        "fingerprints": names,
        "nicknames": [
            measurements.latest[name].nickname[:100] if name in measurements.latest else "" for name in names
        ],
        "classes": [CLASS_NAMES[k] if k >= 0 else "" for k in kind.tolist()],
        "weight": _packed(weight),
        "bounded": sorted(place[relay] for relay in estimates.bounded()),
        "links": [
            {"name": group.name, "capacity": group.capacity, "relays": [place[relay] for relay in group.fingerprints]}
            for group in sorted(estimates.groups, key=lambda group: -group.capacity)
        ],
        "suspicions": {place[relay]: [SUSPICIONS[s] for s in found] for relay, found in estimates.suspected().items()},
        "truth": column(subject.truth) if subject.truth else None,
        "estimates": columns(estimates),
        "methods": [
            {"name": name, "capacity": column(values), "given": name in subject.others}
            for name, values in methods.items()
        ],
        "history": [{"time": time, **columns(found)} for time, found in history],
        "load": asdict(estimates.load) if estimates.load else None,
        "loadInWords": describe_load(estimates.load) if estimates.load else "",
        "givenClients": subject.load.clients,
        "pairs": _recent_pairs(pairs, relay, len(names)),
        "failures": _failures(measurements, place),
        "timeline": _timeline(measurements, relay, len(names)),
    }


def _packed(values: Array) -> str:
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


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
    load = Load(main.load.clients, main.load.client_bandwidth) if main.load else subject.load
    found = {}
    for name in subject.methods[1:] or (_OTHER_METHODS if subject.with_baselines else ()):
        tracker = Tracker(build_estimator(name, subject.load if name == DEFAULT_METHOD else load, subject.tolerance))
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
    values = {"time": shown.time - origin, "m1": shown.m1, "m2": shown.m2, "w": shown.w, "marks": shown.marks}
    return {
        "origin": origin,
        "counts": counts.tolist(),
        "most": most,
        **{k: _packed(v) for k, v in values.items()},
    }


def _failures(measurements: Measurements, place: Mapping[str, int]) -> dict[str, Any]:
    failures = measurements.failures
    latest = {failure.fingerprint: failure for failure in failures}
    counts = Counter(failure.fingerprint for failure in failures)
    return {
        "causes": [
            [cause[:60], blame, n]
            for (cause, blame), n in Counter((f.cause, f.blame) for f in failures).most_common(12)
        ],
        "relays": {
            place[relay]: {
                "count": counts[relay],
                "time": f.time,
                "cause": f.cause[:60],
                "blame": f.blame,
                "detail": f.detail[:300],
            }
            for relay, f in latest.items()
        },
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
