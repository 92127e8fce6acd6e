"""When a relay is measured as the middle of three hops, where it can hardly tell a probe from a client."""

from dataclasses import replace

from estimator.interface import Suspicion
from prober.policy.expectations import Need

# A suspect's estimate rests on its covert pairs, so it gets more of them, which also clears an honest one sooner.
_SUSPECT_SHARE = 0.75


def covert_chance(share: float, need: Need, suspicion: Suspicion | None) -> float:
    """A relay's first pair is never covert, since two hops find its width sooner."""
    if not share or need.is_guess:
        return 0.0
    return max(share, _SUSPECT_SHARE) if suspicion and suspicion.is_evidence else share


def covert_need(need: Need, max_width: int) -> Need:
    """A third hop slows each circuit by about a third. A probe on one connection would also be slow to start."""
    width = min((3 * need.width + 1) // 2, max_width)
    return replace(need, width=width, helpers=max(need.helpers, 4), connections=need.connections * width // need.width)
