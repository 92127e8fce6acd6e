"""Looks over a whole input for what no single row shows: a wrong clock, two networks, or swapped columns."""

import logging
from dataclasses import replace

import numpy as np

from estimator.arrays import Floats, Ints
from estimator.errors import InputError
from estimator.files.times import format_time
from estimator.log.measurements import Measurements
from estimator.pairs import CLASS_NAMES, Pairs

logger = logging.getLogger(__name__)

CLOCK_TOLERANCE = 86400
"""A time further ahead than this comes from a wrong clock."""
# Weights change during a pass, so its probabilities can add up to somewhat more than 1.
_MOST_PROBABILITY = 1.5
_LEAST_NETWORK = 0.6
_ENOUGH_PAIRS = 5


def checked(measurements: Measurements, now: float, strict: bool) -> Measurements:
    """Warns of each anomaly or, if strict, stops at the first. Records dated by a wrong clock are left out."""
    measurements, clock_doubt = _without_stray_times(measurements, now)
    pairs = measurements.pairs
    for doubt in filter(None, (clock_doubt, _too_probable(pairs), _mixed(measurements), _swapped(pairs))):
        if strict:
            raise InputError(f"{doubt}.")
        logger.warning("%s", doubt)
    return measurements


def _without_stray_times(measurements: Measurements, now: float) -> tuple[Measurements, str]:
    pairs, failures = measurements.pairs, measurements.failures
    times = np.concatenate([pairs.time, [record.time for record in failures], [test.time for test in pairs.joint]])
    if times.max(initial=0) <= now + CLOCK_TOLERANCE:
        return measurements, ""
    # A simulation may run on into the future, so only what lies beyond a gap is taken for a mistake.
    moments = np.unique(times)
    gaps = np.flatnonzero((np.diff(moments) > CLOCK_TOLERANCE) & (moments[1:] > now + CLOCK_TOLERANCE))
    if not len(gaps):
        return (
            measurements,
            f"The input reaches {format_time(moments[-1])}, ahead of this machine's clock. Check both clocks",
        )
    last = moments[gaps[0]]
    kept = replace(pairs[pairs.time <= last], joint=tuple(test for test in pairs.joint if test.time <= last))
    known = {pairs.fingerprints[relay] for relay in np.unique(kept.relay).tolist()}
    latest = {relay: record for relay, record in measurements.latest.items() if record.time <= last or relay in known}
    doubt = (
        f"Records from {format_time(moments[gaps[0] + 1])} on are ahead of the clock, and are left out "
        f"({int((times > last).sum())} of them). Correct their times, or give --until"
    )
    last_pairs = {relay: record for relay, record in measurements.last_pairs.items() if record.time <= last}
    failures = [record for record in failures if record.time <= last]
    # A note of the bytes spent still counts, since it was spent whatever the clock said.
    records = [record for record in measurements.records if record.time <= last or record.type == "spent"]
    sound = replace(measurements, pairs=kept, failures=failures, latest=latest, last_pairs=last_pairs, records=records)
    return sound, doubt


def _too_probable(pairs: Pairs) -> str:
    if not len(pairs):
        return ""
    is_new_epoch = np.diff(pairs.epoch, prepend=pairs.epoch[0] - 1) != 0
    is_first = is_new_epoch | (np.diff(pairs.relay, prepend=-1) != 0)
    starts = np.flatnonzero(is_new_epoch)
    sums = np.column_stack([np.add.reduceat(column * is_first, starts) for column in pairs.p.T])
    epoch, position = np.unravel_index(sums.argmax(), sums.shape)
    if sums[epoch, position] <= _MOST_PROBABILITY:
        return ""
    return (
        f"p_{CLASS_NAMES[position]} adds up to {sums[epoch, position]:.3g} in the epoch of "
        f"{format_time(pairs.time[starts[epoch]])}, where all relays together have 1. Check that the probabilities are "
        "fractions, and that the input is of one network"
    )


def _mixed(measurements: Measurements) -> str:
    pairs = measurements.pairs
    is_repeat = (np.diff(pairs.relay) == 0) & (np.diff(pairs.time) == 0) & ~np.isnan(pairs.weight[1:] + pairs.first[1:])
    if is_repeat.sum() > max(len(pairs) / 10, _ENOUGH_PAIRS):
        return "Many relays have two different pairs at one time, as in the logs of two simulations. Give one at a time"
    p, sizes = np.zeros((len(pairs.fingerprints), 3)), np.zeros(len(pairs.fingerprints))
    p[pairs.relay] = pairs.p
    for relay, fingerprint in enumerate(pairs.fingerprints):
        sizes[relay] = getattr(measurements.latest.get(fingerprint), "consensus_relays", 0)
    if not len(pairs) or (p.sum(axis=0).max() < 2 * _LEAST_NETWORK and not _differ(sizes)):
        return ""
    part = _parts(pairs)
    whole = np.column_stack([np.bincount(part, column) for column in p.T]).max(axis=1) >= _LEAST_NETWORK
    size_of_part = np.zeros(len(whole))
    np.maximum.at(size_of_part, part[pairs.relay], sizes[pairs.relay])
    if whole.sum() < 2 and not _differ(size_of_part):
        return ""
    return (
        "The input seems to be of two networks or more, which have no relay in common. All estimates would rest on "
        "one figure for the clients' traffic; give one network at a time"
    )


def _differ(sizes: Floats) -> bool:
    return bool(sizes.any() and sizes.max() > 2 * sizes[sizes > 0].min())


def _parts(pairs: Pairs) -> Ints:
    """A number for each relay, equal where a chain of common epochs joins two."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    relays, follows = len(pairs.fingerprints), np.flatnonzero(np.diff(pairs.epoch) == 0)
    neighbours = coo_array(
        (np.ones(len(follows), bool), (pairs.relay[follows], pairs.relay[follows + 1])), (relays, relays)
    )
    return connected_components(neighbours, directed=False)[1].astype(np.int64)


def _swapped(pairs: Pairs) -> str:
    ratios = (pairs.m2 / pairs.m1)[~np.isnan(pairs.m2 + pairs.m1)]
    if len(ratios) < _ENOUGH_PAIRS or 1 / 8 < (usual := float(np.median(ratios))) < 1.3:
        return ""
    return (
        f"m2 is typically {usual:.3g} times m1, where it should be a half to one. Check the two columns and their units"
    )
