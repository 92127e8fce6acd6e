"""What a reader must know of a scan before any single relay: its verdict, its notable findings, and the load.

The report and the terminal both open with this.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from diprober.assessment import Assessment
from diprober.text.explaining import moment
from estimator.files.values import format_rate
from estimator.interface import InferredLoad

logger = logging.getLogger(__name__)

_SOURCES = {
    "given": "as given",
    "reports": "from the relays' traffic figures",
    "weights": "from how the probes' rates followed the weights",
    "yielding": "from how much more two probes got than one",
    "steadiness": "from how little the probes' rates fluctuated",
    "prior": "from the prior that a network is about a third full, or idle",
}
_CURES = {
    "paths": "their circuits were too slow. Raise scanner.max_width",
    "link": "the scanner's own link was full. Use a faster one",
    "destination": "the destination was too slow. Use a faster one",
    "cpu": "the scanner ran out of CPU. Give it more cores",
    "budget": "a limit on bytes or time ended the measurement. Raise it",
    "": "nothing shows that the probes filled them",
}
_NOTABLE_WEIGHT, _NOTABLE_FAILURES = 0.05, 0.2


def verdict_text(assessment: Assessment) -> str:
    health = assessment.health
    lines = [f"PROBLEM: {problem}" for problem in health.problems]
    lines.append(f"As of {moment(assessment.time)} UTC.")
    lines.append(
        f"Measured: {health.weight_measured:.0%} of the weight. Only bounded from below: {health.weight_bounded:.0%}."
    )
    if not math.isnan(assessment.consensus_misplaced):
        lines.append(
            f"By these estimates, the consensus sends {assessment.consensus_misplaced:.1%} "
            f"of {whose_traffic(assessment)} to the wrong relay."
        )
    return "".join(f"{line}\n" for line in [*lines, load_in_brief(assessment), *notes(assessment)])


def whose_traffic(assessment: Assessment) -> str:
    """What `consensus_misplaced` is a share of."""
    is_nearly_all = assessment.compared_share > 1 - _NOTABLE_WEIGHT
    return "the traffic" if is_nearly_all else "the measured relays' traffic"


def on_unnamed_relays(assessment: Assessment) -> str:
    """Why a relay that is in the consensus may not be found, if there is such a reason."""
    unnamed = assessment.health.relays - len(assessment.fingerprints)
    if unnamed <= 0:
        return ""
    return (
        f"It may be one of the {unnamed:,} relays in the consensus that have not been visited yet. "
        "The log does not name those, but --config or --consensus does."
    )


def load_in_brief(assessment: Assessment) -> str:
    load = assessment.estimates.load
    return describe_traffic(load) if load else "This method does not fit the clients' load."


def notes(assessment: Assessment) -> Iterator[str]:
    """Findings that are worth knowing, but do not make the scan unhealthy."""
    estimates, measurements = assessment.estimates, assessment.measurements
    covered = assessment.health.weight_measured + assessment.health.weight_bounded
    if covered < 1 - 2 * _NOTABLE_WEIGHT:
        yield f"Relays with {1 - covered:.0%} of the weight have no pair that still counts."
    limits: Counter[str] = Counter()
    for row in np.flatnonzero(assessment.is_bound).tolist():
        limits[assessment.limited_by[row]] += assessment.weight_share[row]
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


def describe_traffic(load: InferredLoad) -> str:
    if math.isnan(load.traffic):
        return "The clients' traffic is unknown, since the consensus sends none through the measured relays."
    return f"The clients' traffic is taken to be {format_rate(load.traffic)}, {_SOURCES[load.source]}."


def describe_load(load: InferredLoad) -> str:
    """Leaves out what is unknown."""
    sentences = [describe_traffic(load)]
    if not math.isnan(load.clients + load.client_bandwidth):
        sentences.append(f"That is {load.clients:,.0f} flows at {format_rate(load.client_bandwidth)}.")
    if not math.isnan(load.daily_swing):
        sentences.append(f"It rises {load.daily_swing:.0%} above its mean each day.")
    return " ".join([*sentences, f"The measurements' noise is {load.noise:.1%}."])


def load_warning(load: InferredLoad) -> str:
    """What a reader must know before trusting estimates that rest on this load, if anything."""
    (low, high), logged = load.traffic_range, load.contradicting_traffic
    if not math.isnan(logged):
        slip = " Count each path once: the sum of the relays' traffic is three times too much."
        return (
            f"The traffic was given as {format_rate(load.traffic)}, but the measurements suggest {format_rate(logged)}."
            f"{slip if 2 * logged < load.traffic < 5 * logged else ''} Correct the figure, or leave it out."
        )
    if load.identified or load.source in ("given", "reports") or math.isnan(high):
        return ""
    doubt = f"put the clients' traffic anywhere from {format_rate(low)} to {format_rate(high)}"
    if low < high / 100:
        doubt = f"cannot tell an idle network from one with up to {format_rate(high)} of traffic"
    return (
        f"These data {doubt}, and the intervals cover both. "
        "Add the relays' extra-info descriptors, or give --traffic RATE, which is 0 on an idle network."
    )


def log_load(load: InferredLoad | None) -> None:
    if load:
        logger.info("%s", describe_load(load))
        if warning := load_warning(load):
            logger.warning("%s", warning)
