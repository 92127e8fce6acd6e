"""Writes Tor's bandwidth file (bandwidth-file-spec 1.9.0)."""

import logging
import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from importlib.metadata import version

import msgspec
import numpy as np

from estimator.errors import InputError
from estimator.log.history import SUCCESS, VOTE_SECONDS, History
from estimator.log.record import Record
from estimator.parsing.times import format_time
from estimator.support.arrays import Floats

logger = logging.getLogger(__name__)

MAX_AGE = 3 * 86400  # Authorities ignore an older file.
MIN_PERCENT_ELIGIBLE = 60
_MAX_BW = 2**31 - 1  # tor casts to 32 bits.
_ERROR_KEYS = ("error_circ", "error_stream", "error_destination", "error_second_relay", "error_misc")
_WORD = re.compile(r"[A-Za-z0-9+/.,:_-]{1,64}")


@dataclass(frozen=True)
class FileOptions:
    scale_to_consensus: bool = False
    max_share: float | None = None
    """The largest fraction of the total that one relay may get."""
    headers: Mapping[str, str] = field(default_factory=dict)
    vote_for: float = VOTE_SECONDS
    excluded: Collection[str] = ()
    """Relays that the operator has taken out of the scan."""

    def __post_init__(self) -> None:
        if self.max_share is not None and not 0 < self.max_share <= 1:
            raise InputError(f"The largest share must be above 0 and at most 1, such as 0.05, not {self.max_share}.")


def bandwidth_file(
    capacities: Mapping[str, float],
    history: History,
    now: float,
    options: FileOptions,
    current: Mapping[str, Record] | None = None,
    bounded: Collection[str] = (),
) -> str:
    """`current` describes the relays in the consensus now; without it, the log's latest word is used.

    The `bounded` relays have nothing but lower bounds.
    """
    if not history.last_success:
        raise InputError("No relay has been measured, so there is nothing to put in a bandwidth file.")
    newest = min(history.newest, now)
    since = newest - options.vote_for
    fresh = {relay for relay, time in history.last_success.items() if time >= since}
    # A relay that drops out of a consensus or two needs its line when it comes back.
    known = fresh if current is not None else {relay for relay, time in history.last_attempt.items() if time >= since}
    described = {relay: history.latest.get(relay) or Record.about(relay, 0) for relay in known}
    described |= {relay: _updated(history.latest.get(relay), record) for relay, record in (current or {}).items()}
    voted = fresh.difference(options.excluded)
    with_values = sorted(relay for relay in described if relay in capacities and relay in voted)
    values = _values(np.array([capacities[r] for r in with_values]), [described[r] for r in with_values], options)
    bw = dict(zip(with_values, values, strict=True))
    eligible = [relay for relay in with_values if current is None or relay in current]
    network = max(history.network_size(), len(eligible)) if current is None else len(current.keys() - options.excluded)
    enough = 100 * len(eligible) >= MIN_PERCENT_ELIGIBLE * network
    if not enough:
        logger.warning(
            "Only %d of %d relays are measured, under 60%%: the file tells authorities not to vote on it",
            len(eligible),
            network,
        )
    counts = _counts(history)
    headers = _headers(history, counts, len(eligible), network, newest, now) | dict(options.headers)
    lines = [str(int(newest)), "version=1.9.0", *_pairs(headers), "====="]
    for relay in sorted(described):
        keys = _relay_keys(
            described[relay],
            counts[relay],
            history.last_success.get(relay) or history.last_attempt.get(relay, newest),
        )
        keys |= {} if relay in bw else {"unmeasured": 1, "vote": 0}
        keys |= {"excluded": 1} if relay in options.excluded else {}
        keys |= {"lower_bound": 1} if relay in bw and relay in bounded else {}
        keys |= {} if enough else {"under_min_report": 1, "vote": 0}
        lines.append(" ".join([f"bw={bw.get(relay, 1)}", f"node_id=${relay}", *_pairs(keys)]))
    return "\n".join(lines) + "\n"


def _updated(earlier: Record | None, now: Record) -> Record:
    """A descriptor that is missing just now must not lift the relay's cap."""
    if earlier is None or now.advertised is not None:
        return now
    return msgspec.structs.replace(
        now, advertised=earlier.advertised, observed=earlier.observed, ed25519=earlier.ed25519
    )


def _pairs(keys: Mapping[str, object]) -> list[str]:
    """Values that could break the file's syntax, such as a forged nickname, are left out."""
    return [f"{k}={v}" for k, v in sorted(keys.items()) if v is not None and _WORD.fullmatch(str(v))]


def _warn_of_another_scale(capacity: Floats, weight: Floats) -> None:
    """Weights that are all alike are a test network's placeholders, and no other scanner's scale."""
    if len(np.unique(weight)) > 1 and abs((ratio := capacity.sum() / weight.sum()) - 1) > 0.5:
        logger.warning(
            "The file's total is %.0f%% of the consensus's. Authorities take a median across scanners: "
            "unless all of them use this scale, scale it to the consensus",
            100 * ratio,
        )


def _values(capacity: Floats, records: list[Record], options: FileOptions) -> list[int]:
    """kB/s: scaled, capped by share, rounded, and only then capped by what the relay advertises."""
    weight = np.array([record.weight for record in records], float)
    advertised = np.nan_to_num(np.array([record.advertised for record in records], float), nan=np.inf)
    weighted = weight > 0
    if not options.scale_to_consensus:
        measured = weighted & ~np.array([record.unmeasured for record in records], bool)
        _warn_of_another_scale(capacity[measured], weight[measured])
    elif weighted.any():
        capacity = capacity / (capacity[weighted].sum() / weight[weighted].sum())
    elif len(capacity):
        logger.warning("The total cannot be scaled to the consensus, since no weights are known. Give --consensus")
    capacity = np.minimum(capacity, advertised)
    ceiling = np.minimum(advertised, 1000.0 * _MAX_BW)
    if options.max_share is not None and len(capacity):
        ceiling = np.minimum(ceiling, _share_ceiling(capacity, options.max_share))
    return [int(value) for value in np.maximum(np.minimum(np.round(capacity / 1000), ceiling // 1000), 1)]


def _share_ceiling(capacity: Floats, share: float) -> float:
    """The highest cap under which no relay has more than `share` of the capped total."""
    if len(capacity) * share <= 1 and share < 1:
        logger.warning("A largest share of %g is not applied: it takes over %d relays to meet it", share, 1 / share)
        return math.inf
    descending = np.sort(capacity)[::-1]
    rest = np.cumsum(descending[::-1])[::-1]
    ceilings = share * rest / np.maximum(1 - share * np.arange(len(rest)), 1e-12)
    capped = int(np.argmax(descending <= ceilings))
    if 2 * capped > len(capacity):
        logger.warning("A largest share of %g gives %d of %d relays the same weight", share, capped, len(capacity))
    return float(ceilings[capped])


def _counts(history: History) -> defaultdict[str, Counter[str]]:
    counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for (relay, cause, blame), count in history.outcomes().items():
        if cause == SUCCESS:
            key = SUCCESS
        elif blame == "destination" or cause == "destination":
            key = "error_destination"
        elif blame == "helper" or cause == "no-helper":
            key = "error_second_relay"
        elif blame == "scanner":
            key = "error_misc"
        else:
            key = "error_circ" if cause.startswith("circuit") else "error_stream"
        counts[relay][key] += count
    return counts


def _headers(
    history: History, counts: Mapping[str, Counter[str]], eligible: int, network: int, newest: float, now: float
) -> dict[str, object]:
    attempts = sum(count.total() for count in counts.values())
    return {
        "software": "diprober",
        "software_version": version("diprober"),
        "file_created": format_time(now),
        "earliest_bandwidth": format_time(min(history.earliest, newest)),
        "latest_bandwidth": format_time(newest),
        "number_consensus_relays": network,
        "number_eligible_relays": eligible,
        "percent_eligible_relays": 100 * eligible // max(network, 1),
        "minimum_number_eligible_relays": math.ceil(network * MIN_PERCENT_ELIGIBLE / 100),
        "minimum_percent_eligible_relays": MIN_PERCENT_ELIGIBLE,
        "recent_consensus_count": history.recent_epochs(),
        "recent_priority_list_count": history.recent_epochs(),
        "recent_priority_relay_count": attempts,
        "recent_measurement_attempt_count": attempts,
        "recent_measurement_failure_count": attempts - sum(count[SUCCESS] for count in counts.values()),
        "recent_measurements_excluded_error_count": sum(not count[SUCCESS] for count in counts.values()),
        "time_to_report_half_network": history.time_to_cover_half(network),
    }


def _relay_keys(record: Record, counts: Counter[str], time: float) -> dict[str, object]:
    rates = {
        "consensus_bandwidth": record.weight,
        "desc_bw_avg": record.advertised,
        "desc_bw_obs_last": record.observed,
    }
    return {
        "nick": record.nickname,
        "master_key_ed25519": record.ed25519.rstrip("="),
        "time": format_time(time),
        "relay_recent_measurement_attempt_count": counts.total(),
        "relay_recent_measurements_excluded_error_count": counts.total() - counts[SUCCESS],
        **{key: counts[key] for key in (SUCCESS, *_ERROR_KEYS)},
        **{key: int(rate) for key, rate in rates.items() if rate is not None},
    }
