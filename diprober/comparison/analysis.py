"""Where scanners disagree, what our vote would do to the consensus, and how steady each scanner is."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from diprober.comparison.scanners import Scanner, Scanners, Snapshot
from estimator.arrays import Floats, Ints
from estimator.scoring import total_moved, traffic_moved

LEAST_VOTES = 3


@dataclass(frozen=True)
class Performance:
    """One scanner, over its series. NaN means unknown."""

    name: str
    files: int
    newest: float
    relays: int
    coverage: float
    """The mean part of the network's relays that it has a value for."""
    least_coverage: float
    moved: float
    """The mean part of the traffic that moves from one file to the next."""
    median_change: float
    misplaced: float
    """By its latest file, against the truth."""


class Comparison:
    """Each scanner's latest values, in arrays by the relays' numbers. Shares are of all traffic.

    The first of `scanners` is ours. In the consensus it takes the place of any other with the same authority.
    """

    def __init__(self, scanners: Sequence[Scanner], relays: Scanners, truth: Mapping[str, float]) -> None:
        self.scanners, self.fingerprints = scanners, list(relays.numbers)
        self.notes = relays.notes
        self.nicknames = [relays.nicknames.get(relay, "") for relay in self.fingerprints]
        self.classes = np.array([relays.classes.get(relay, -1) for relay in self.fingerprints], np.int64)
        self.truth = np.array([truth.get(relay, np.nan) for relay in self.fingerprints])
        self.values = np.array([scanner.series[-1].spread(len(self.fingerprints)) for scanner in scanners])
        ours, others = self.values[0], self.values[1:]
        self.theirs = _median(np.array([each * _scale(each, ours) for each in others]).reshape(-1, len(ours)))
        """The others' median, once each of them has our scale."""
        self.theirs *= _scale(self.theirs, ours)
        both = np.isfinite(self.theirs + ours)
        self.common_share = min(float(each[both].sum() / (np.nansum(each) or 1)) for each in (self.theirs, ours))
        """The share of the network that both sides have, as far as either shows it."""
        self.at_stake = self.common_share * traffic_moved(self.theirs, ours, self.classes)
        """The traffic that we would give a relay, less what they would."""
        voting = [number for number, scanner in enumerate(scanners) if number and scanner.series[-1].is_voted]
        authority = scanners[0].authority.lower()
        self.replaced = [n for n in voting if authority and scanners[n].authority.lower() == authority]
        self.voters = len(voting)
        least, unmeasured = min(LEAST_VOTES, max(self.voters, 1)), relays.unmeasured_weight
        self.before = _consensus(self.values[voting], least, unmeasured)
        self.scale = _scale(ours, _median(self.values[voting]))
        """What would give our values the total of the others'. It is applied to a log's, and not to a file's."""
        vote = ours * self.scale if scanners[0].is_from_a_log else ours
        kept = self.values[[number for number in voting if number not in self.replaced]]
        self.after = _consensus(np.vstack([kept, vote]), least, unmeasured)
        self.after[np.isnan(self.before) | np.isnan(self.values).all(axis=0)] = np.nan
        self.gain = traffic_moved(self.before, self.after, self.classes)
        self.performances = [self._performance(scanner) for scanner in scanners]

    def _performance(self, scanner: Scanner) -> Performance:
        size, latest = len(self.fingerprints), scanner.series[-1]
        # A file that does not say how large the network is has to be judged by the others.
        network = max(each.series[-1].network for each in self.scanners) or np.isfinite(self.values).any(0).sum()
        coverage = [min(len(each.relays) / max(each.network or network, 1), 1) for each in scanner.series]
        changes = np.array([_change(*two, self.classes) for two in pairwise(scanner.series)] or [(np.nan, np.nan)])
        misplaced = total_moved(traffic_moved(self.truth, latest.spread(size), self.classes))
        moved, median_change = changes.mean(axis=0).tolist()
        files, relays, mean = len(scanner.series), len(latest.relays), float(np.mean(coverage))
        return Performance(
            scanner.name, files, latest.time, relays, mean, min(coverage), moved, median_change, misplaced
        )


def _change(earlier: Snapshot, later: Snapshot, classes: Ints) -> tuple[float, float]:
    one, other = earlier.spread(len(classes)), later.spread(len(classes))
    both = (one > 0) & (other >= 0)
    ratios = other[both] * _scale(other, one) / one[both]
    median_change = float(np.median(np.abs(ratios - 1))) if both.any() else np.nan
    return total_moved(traffic_moved(one, other, classes)), median_change


def _scale(values: Floats, reference: Floats) -> float:
    """Over the relays that both have."""
    both = np.isfinite(values + reference)
    return float(reference[both].sum() / values[both].sum()) if values[both].any() and reference[both].any() else 1.0


def _median(values: Floats) -> Floats:
    with warnings.catch_warnings(action="ignore"):  # NumPy warns of relays that nobody has.
        return np.asarray(np.nanmedian(values, axis=0))


def _consensus(votes: Floats, least: int, unmeasured: float) -> Floats:
    """dir-spec 3.8: the lower median, for a relay that enough votes have."""
    if not len(votes):
        return np.full(votes.shape[1], np.nan)
    counts = np.isfinite(votes).sum(axis=0)
    middle = np.sort(votes, axis=0)[np.maximum(counts - 1, 0) // 2, np.arange(votes.shape[1])]
    return np.where(counts >= least, middle, unmeasured)
