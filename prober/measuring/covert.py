"""When a relay is measured as the middle of three hops, where it can hardly tell a probe from a client."""

from dataclasses import replace

from prober.measuring.expectations import Need

# A suspect's estimate rests on its covert pairs, so it gets more of them, which also clears an honest one sooner.
_SUSPECT_SHARE = 0.75


def covert_chance(share: float, need: Need, is_suspect: bool) -> float:
    """Only a relay that overt probes have filled has anything to check."""
    if not share or not need.is_known:
        return 0.0
    return max(share, _SUSPECT_SHARE) if is_suspect else share


def covert_need(need: Need, max_width: int) -> Need:
    """A third hop slows each circuit by about a third."""
    return replace(need, width=min((3 * need.width + 1) // 2, max_width))
