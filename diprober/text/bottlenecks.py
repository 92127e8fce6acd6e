"""What limited a pair, as far as its record shows, and how that stands to the relay's stated rate limit."""

from estimator.log.record import Record
from estimator.pairs import NO_RATE_LIMIT

BOTTLENECKS = {
    "rate-limit": "its rate limit",
    "machine": "this machine's CPU",
    "target": "the relay or its link",
    "paths": "the probes' paths",
    "link": "the scanner's link",
    "destination": "the destination",
    "cpu": "the scanner's CPU",
    "budget": "the scanner's limits",
}
MACHINE = (
    "The relay runs on the scanner's machine, whose CPU was full. So the figure says what that machine lets it carry, "
    "and changes with whatever else runs there."
)
OUTRAN = (
    "Its probes got more than its stated rate limit. RelayBandwidthRate spares a connection that the relay has used "
    "for a circuit of its own in the last 30 s, MaxAdvertisedBandwidth limits nothing, and any limit allows a burst."
)
# tor's token bucket delivers 57 to 85% of its setting as payload.
_LEAST_DELIVERED = 0.55
_FULL_CPU = 0.85


def rate_limit(record: Record) -> float | None:
    return record.advertised if record.advertised and record.advertised < NO_RATE_LIMIT else None


def outran_its_limit(pair: Record) -> bool:
    return (limit := rate_limit(pair)) is not None and max(pair.m1 or 0, pair.total) > limit


def bottleneck(pair: Record) -> str:
    """A key of BOTTLENECKS, or nothing if the record does not say."""
    limit, total = rate_limit(pair), pair.total
    if pair.limit == "target" and limit and _LEAST_DELIVERED * limit - (pair.relayed or 0) <= total <= limit:
        return "rate-limit"
    if pair.cpu_load is not None and pair.limit in ("target", "paths", "cpu") and pair.cpu_load >= _FULL_CPU:
        return "machine"
    return pair.limit or ""
