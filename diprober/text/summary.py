"""What a reader must know of a scan before any single relay. The report and the terminal both open with it."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from diprober.text.relay_facts import RelayFacts
from diprober.text.tables import describe_traffic, load_warning
from prober.service.health import assess

_CURES = {
    "paths": "their circuits were too slow. Raise scanner.max_width",
    "link": "the scanner's own link was full. Use a faster one",
    "destination": "the destination was too slow. Use a faster one",
    "cpu": "the scanner ran out of CPU. Give it more cores",
    "budget": "a limit on bytes or time ended the measurement. Raise it",
    "": "nothing shows that the probes filled them",
}
_NOTABLE_WEIGHT, _NOTABLE_FAILURES = 0.05, 0.2


@dataclass(frozen=True)
class Summary:
    measured: float
    """This and the next are parts of the whole network's weight."""
    bounded: float
    misplaced: float
    """The part of the traffic that the consensus sends to the wrong relay, if the estimates are right."""
    load: str
    problems: list[str]
    """The verdict, as `status` gives it."""
    notes: list[str]
    """Findings that are worth knowing, but do not make the scan unhealthy."""

    def text(self) -> str:
        lines = [f"PROBLEM: {problem}" for problem in self.problems]
        lines += [f"Measured: {self.measured:.0%} of the weight. Only bounded from below: {self.bounded:.0%}."]
        if not math.isnan(self.misplaced):
            lines.append(
                f"By these estimates, the consensus sends {self.misplaced:.1%} of the traffic to the wrong relay."
            )
        return "".join(f"{line}\n" for line in [*lines, self.load, *self.notes])


def summarise(facts: RelayFacts) -> Summary:
    estimates = facts.estimates
    health = assess(facts.history, facts.now, facts.deployment)
    measured, bounded = health.weight_measured, health.weight_bounded
    misplaced = float(np.nansum(np.abs(facts.misplaced))) / 2 if np.isfinite(facts.misplaced).any() else math.nan
    load = describe_traffic(estimates.load) if estimates.load else "This method does not fit the clients' load."
    return Summary(measured, bounded, misplaced, load, health.problems, list(_notes(facts, measured + bounded)))


def _notes(facts: RelayFacts, covered: float) -> Iterator[str]:
    estimates, measurements = facts.estimates, facts.measurements
    if covered < 1 - 2 * _NOTABLE_WEIGHT:
        yield f"Relays with {1 - covered:.0%} of the weight have no pair that still counts."
    limits: Counter[str] = Counter()
    for place in np.flatnonzero(facts.is_bound).tolist():
        limits[facts.last_limit(place)] += facts.share[place]
    if (bounded := sum(limits.values())) > _NOTABLE_WEIGHT:
        cure = _CURES.get(limits.most_common(1)[0][0], _CURES[""])
        yield f"Relays with {bounded:.0%} of the weight have only a lower bound, mostly because {cure}."
    if estimates.load and (warning := load_warning(estimates.load)):
        yield warning
    attempts = len(measurements.pairs) + len(measurements.failures)
    if len(measurements.failures) > _NOTABLE_FAILURES * attempts:
        (cause, blame), _ = Counter((f.cause, f.blame) for f in measurements.failures).most_common(1)[0]
        failed = len(measurements.failures) / attempts
        yield f"{failed:.0%} of the attempts failed, most often with {cause[:60]} (at fault: {blame})."
    if grouped := len(estimates.grouped()):
        yield f"{grouped:,} relays share a link with others, and each such link is credited once."
    if suspects := sum(found.is_evidence for found in estimates.suspected().values()):
        yield f"Relays that may serve probes better than clients: {suspects:,}."
