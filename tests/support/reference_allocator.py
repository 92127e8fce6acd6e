"""Progressive filling in plain Python, to check and to time the compiled allocator against."""

import math
from collections.abc import Sequence


def reference_rates(paths: Sequence[Sequence[int]], demands: Sequence[float], capacity: Sequence[float]) -> list[float]:
    """Each flow's max-min fair rate. A probe is a flow whose path is one relay."""
    rates = [0.0] * len(paths)
    spare = list(capacity)
    rising: dict[int, set[int]] = {}
    for flow, path in enumerate(paths):
        for relay in path:
            rising.setdefault(relay, set()).add(flow)
    modest_last = sorted(range(len(paths)), key=lambda flow: -demands[flow])
    frozen: set[int] = set()

    def freeze(flow: int, rate: float) -> None:
        rates[flow] = rate
        frozen.add(flow)
        for relay in paths[flow]:
            spare[relay] -= rate
            rising[relay].remove(flow)
            if not rising[relay]:
                del rising[relay]

    while rising:
        level, tightest = min((spare[relay] / len(flows), relay) for relay, flows in rising.items())
        before = len(frozen)
        while modest_last and demands[modest_last[-1]] <= level < math.inf:
            if (flow := modest_last.pop()) not in frozen:
                freeze(flow, demands[flow])
        if len(frozen) == before:
            for flow in list(rising[tightest]):
                freeze(flow, level)
    return rates
