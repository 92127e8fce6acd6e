"""Where a target stands on its probes' circuits. Each relay has a usual position, and a second one to fall back on."""

from typing import Literal

Position = Literal["first", "middle", "last"]
"""Only a target in the middle has three hops."""
# A third hop slows each circuit by a third, so it pays only for more than so many times the connections.
_MORE_CONNECTIONS = 1.5


def positions(can_exit: bool, two_hops: bool, is_wide: bool) -> tuple[Position, Position]:
    """Without `two_hops` a first hop gets a single connection, which is good for a lower bound only."""
    if can_exit:
        return "last", "first" if two_hops else "middle"
    if two_hops:
        return "first", "middle" if is_wide else "first"
    return "middle", "first"


class Fallbacks:
    """Remembers what came of trying both positions, since doing so at each visit would double the cost."""

    def __init__(self) -> None:
        self._second_fills: dict[str, bool] = {}

    def starts_in_second(self, relay: str, connections: tuple[int, int]) -> bool:
        """Until both were tried, it depends on how many of the `connections` that it needs each position offers."""
        return self._second_fills.get(relay, connections[1] > _MORE_CONNECTIONS * connections[0])

    def is_worth_both(self, relay: str) -> bool:
        return self._second_fills.get(relay, True)

    def note(self, relay: str, is_second: bool, is_filled: bool, tried_both: bool) -> None:
        if is_filled and not is_second:
            self._second_fills.pop(relay, None)
        elif tried_both:
            self._second_fills[relay] = is_filled
