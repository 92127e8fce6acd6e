"""A relay's turn: its attempts, where it stands in each, and whether another follows.

A turn is the list of its attempts' outcomes, as the log has them, and everything here is a function of that list.
It ends with a pair that the relay limited, or when its attempts are used up. Another attempt follows:

    a failure                  with other helpers, and in the next position if the relay may have been at fault
    a full link or server      if other visits shared it, or another server is faster
    too few connections        if a position now offers twice as many, and there is no budget
    paths that were too slow   once, in the next position

The position that then filled the relay is remembered as its `Placement`, since trying both at every visit would double
the cost. A spot check puts the relay in the middle of three hops, where it can hardly tell a probe from a client.
"""

from collections.abc import Mapping, Sequence
from enum import Enum

from estimator.interface import Suspicion
from estimator.log.record import Record
from prober.core.expectations import Need
from prober.core.network import Position
from prober.core.settings import Settings
from prober.core.visit import Visit
from prober.core.widening import MANY_PATHS

Turn = Sequence[Record]

NO_CONNECTION = ("CHANNEL_CLOSED", "CONNECTFAILED")
"""Why tor says that a circuit failed, if it could not connect to the first hop."""
# So many failures on our own side use up none of the relay's attempts.
_FREE_RETRIES = 5
# A third hop slows each circuit by a third, so it pays only for more than so many times the connections.
_MORE_CONNECTIONS = 1.5
# A suspect's estimate rests on its covert pairs, so it gets more of them, which also clears an honest one sooner.
_SUSPECT_SHARE = 0.75


class Placement(Enum):
    """What came of trying a relay in a second position."""

    TWO_HOPS = "two hops filled it"
    THREE_HOPS = "three hops filled it"
    NOWHERE = "neither position filled it"


def placement_after(turn: Turn, known: Placement | None) -> Placement | None:
    """What is known once the turn's last outcome has been added."""
    last = turn[-1]
    is_second_try = any(earlier.limit == "paths" for earlier in turn[:-1])
    if last.limit == "target" and is_second_try:
        return Placement.THREE_HOPS if last.covert else Placement.TWO_HOPS
    if last.limit == "paths" and is_second_try:
        return Placement.NOWHERE
    if last.limit == "target" and known is Placement.NOWHERE:
        return None
    return known


def possible_positions(can_exit: bool, settings: Settings) -> list[Position]:
    """The usual one comes first. Without `two_hops` a first hop gets one connection, and so only a lower bound."""
    if not settings.two_hops:
        return ["last", "middle"] if can_exit else ["middle", "first"]
    middle: list[Position] = ["middle"] if settings.is_wide else []
    return ["last", *middle, "first"] if can_exit else ["first", *middle]


def ranked_positions(
    possible: list[Position], turn: Turn, placement: Placement | None, connections: Mapping[Position, int]
) -> list[Position]:
    """The positions for the turn's next attempt, best first. Each offers so many of the `connections` that it needs."""
    ranked = possible
    if len(possible) > 1 and _starts_in_second(possible[0], possible[1], placement, connections):
        ranked = _rotated(ranked)
    has_failed = False
    for outcome in turn:
        # The log calls any attempt in the middle covert. One that was elsewhere says nothing of this position.
        was_there = outcome.covert == (ranked[0] == "middle")
        # One failure that nothing explains is mostly chance, and the next position is usually a worse one.
        is_unexplained_again = outcome.type == "failure" and outcome.blame == "unknown" and has_failed
        if was_there and (outcome.blame == "target" or is_unexplained_again or outcome.limit == "paths"):
            ranked = _rotated(ranked)
        has_failed |= outcome.type == "failure"
    return ranked


def _starts_in_second(
    usual: Position, second: Position, placement: Placement | None, connections: Mapping[Position, int]
) -> bool:
    if placement is Placement.THREE_HOPS:
        return second == "middle"
    if placement is Placement.TWO_HOPS:
        return usual == "middle"
    return connections[second] > _MORE_CONNECTIONS * connections[usual]


def _rotated(positions: list[Position]) -> list[Position]:
    return [*positions[1:], positions[0]]


def spot_check_chance(settings: Settings, need: Need, suspicion: Suspicion | None) -> float:
    """A relay's first pair is never a spot check, since two hops find its width sooner."""
    if not settings.covert_share or need.is_guess:
        return 0.0
    if suspicion and suspicion.is_evidence:
        return max(settings.covert_share, _SUSPECT_SHARE)
    return settings.covert_share


def helpers_to_avoid(turn: Turn) -> frozenset[str]:
    """The helper that was blamed for each failure, or all of its helpers if none was."""
    avoided: set[str] = set()
    for outcome in turn:
        if outcome.type == "failure" and not outcome.is_ours_to_mend:
            avoided.update([outcome.hop] if outcome.blame == "helper" else outcome.helpers)
    return frozenset(avoided)


def attempts_left(turn: Turn, settings: Settings) -> int:
    left = settings.attempts
    free = _FREE_RETRIES
    for outcome in turn:
        # A bug of ours will not go away by waiting, as an outage does.
        if outcome.is_ours_to_mend and outcome.cause not in ("stuck", "internal") and free:
            free -= 1
        else:
            left -= 1
        if outcome.blame == "scanner" and not outcome.is_ours_to_mend:
            return 0  # It has no descriptor, or the network has no helper for it.
        if outcome.blame == "target" and outcome.detail in NO_CONNECTION:
            left = min(left, 1)  # tor waits a minute before it connects to the relay again.
    return left


def is_owed_an_attempt(turn: Turn, settings: Settings) -> bool:
    """Whether the turn has failed so far and may go on. Such a turn outlasts its epoch, and a restart."""
    return bool(turn) and turn[-1].type == "failure" and attempts_left(turn, settings) > 0


def is_worth_repeating(turn: Turn, visit: Visit, placement: Placement | None, connections: int) -> bool:
    """Whether another attempt would improve on the pair that `visit` ended in.

    It would have so many `connections` for each probe.
    """
    pair, settings = turn[-1], visit.settings
    if attempts_left(turn, settings) <= 0:
        return False
    if pair.limit in ("link", "destination") and visit.had_company:
        return True
    if pair.limit == "destination" and visit.has_faster_destination:
        return True
    if pair.type == "pair" and not settings.has_budget and _lacked_connections(pair, connections):
        return True
    may_try_another = settings.is_wide and not visit.is_spot_check and placement is not Placement.NOWHERE
    return pair.limit == "paths" and may_try_another


def _lacked_connections(pair: Record, offered: int) -> bool:
    """Whether the pair had under half of the connections on offer, so that packet loss may have set its rate.

    The log counts those of both probes, and `offered` is for each.
    """
    # A narrow pair is worth repeating only if it found no helpers for its circuits.
    least = MANY_PATHS if pair.connections < 2 * pair.width else 2 * MANY_PATHS
    return offered >= max(pair.connections, least)
