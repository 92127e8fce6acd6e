"""Writes Tor's bandwidth file (bandwidth-file-spec 1.9.0)."""

import bisect
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from importlib.metadata import version

from estimator.errors import InputError
from estimator.files.times import format_time
from estimator.log.history import SUCCESS, History
from estimator.log.record import Record
from estimator.v3bw.eligibility import MIN_PERCENT_ELIGIBLE, Eligibility, FileOptions, eligibility_of
from estimator.v3bw.scaling import values_of
from estimator.v3bw.verdict import judge

logger = logging.getLogger(__name__)

SOFTWARE = "diprober"
_ERROR_KEYS = ("error_circ", "error_stream", "error_destination", "error_second_relay", "error_misc")
_WORD = re.compile(r"[A-Za-z0-9+/.,:_-]{1,64}")
# A vote drops all headers if they have more characters than this, with the timestamp and the spaces (dirvote.c).
_MOST_IN_A_VOTE = 1024
_DISPENSABLE = ("destinations_countries", "tor_version", "generator_started")


def bandwidth_file(
    capacities: Mapping[str, float],
    history: History,
    now: float,
    options: FileOptions,
    current: Mapping[str, Record] | None = None,
    bounded: Collection[str] = (),
) -> str:
    """`current` describes the relays in the consensus now. The `bounded` relays have nothing but lower bounds."""
    if not history.last_success:
        raise InputError("No relay has been measured, so there is nothing to put in a bandwidth file.")
    found = eligibility_of(history, now, options, current, capacities)
    values, problems = values_of(capacities, found, options), judge(history, found, now, options).problems
    for warning in (*values.warnings, *(problem[0].upper() + problem[1:] for problem in problems.values())):
        logger.warning("%s", warning)
    counts, epochs = _counts(history), history.recent_epochs()
    headers = _headers(history, counts, found, now) | {"health": ",".join(problems) or "ok", **options.headers}
    lines = [str(int(found.newest)), *_within_a_vote(headers), "====="]
    for relay, record in sorted(found.described.items()):
        is_listed, last_seen = current is None or relay in current, history.last_attempt.get(relay, found.newest)
        keys = _relay_keys(record, counts[relay], history.last_success.get(relay) or last_seen)
        keys |= _epoch_counts(epochs, history.first_seen.get(relay, now), now if is_listed else last_seen)
        keys |= {} if is_listed else {"unlisted": 1}
        keys |= {} if relay in values.bw else {"unmeasured": 1, "vote": 0}
        keys |= {"excluded": 1} if relay in options.excluded else {}
        keys |= {"newcomer": 1} if relay in options.newcomers and relay not in values.bw else {}
        keys |= {"lower_bound": 1} if relay in values.bw and relay in bounded else {}
        keys |= {} if found.is_enough else {"under_min_report": 1, "vote": 0}
        lines.append(" ".join([f"bw={values.bw.get(relay, 1)}", f"node_id=${relay}", *_pairs(keys)]))
    return "\n".join(lines) + "\n"


def _within_a_vote(headers: Mapping[str, object]) -> list[str]:
    for dropped in range(len(_DISPENSABLE) + 1):
        lines = ["version=1.9.0", *_pairs({k: v for k, v in headers.items() if k not in _DISPENSABLE[:dropped]})]
        if len(" ".join(["timestamp=1234567890", *lines])) <= _MOST_IN_A_VOTE:
            break
    return lines


def _pairs(keys: Mapping[str, object]) -> list[str]:
    """Values that could break the file's syntax, such as a forged nickname, are left out."""
    return [f"{k}={v}" for k, v in sorted(keys.items()) if v is not None and _WORD.fullmatch(str(v))]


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


def _headers(history: History, counts: Mapping[str, Counter[str]], found: Eligibility, now: float) -> dict[str, object]:
    attempts, epochs = sum(count.total() for count in counts.values()), len(history.recent_epochs())
    left_out = found.described.keys() - found.valued
    lapsed = sum(relay in history.last_success for relay in left_out)
    return {
        "software": SOFTWARE,
        "software_version": version("diprober"),
        "file_created": format_time(now),
        "earliest_bandwidth": format_time(min(history.earliest, found.newest)),
        "latest_bandwidth": format_time(found.newest),
        "number_consensus_relays": found.network,
        "number_eligible_relays": len(found.eligible),
        "percent_eligible_relays": 100 * len(found.eligible) // max(found.network, 1),
        "minimum_number_eligible_relays": found.needed,
        "minimum_percent_eligible_relays": MIN_PERCENT_ELIGIBLE,
        "recent_consensus_count": epochs,
        "recent_priority_list_count": epochs,
        "recent_priority_relay_count": attempts,
        "recent_measurement_attempt_count": attempts,
        "recent_measurement_failure_count": attempts - sum(count[SUCCESS] for count in counts.values()),
        "recent_measurements_excluded_error_count": sum(relay in history.last_attempt for relay in left_out) - lapsed,
        "recent_measurements_excluded_old_count": lapsed,
        # One pair is enough for a vote.
        "recent_measurements_excluded_few_count": 0,
        "recent_measurements_excluded_near_count": 0,
        "time_to_report_half_network": history.time_to_cover_half(found.network),
    }


def _epoch_counts(epochs: list[int], first: float, last: float) -> dict[str, object]:
    """Each epoch puts all relays of its consensus in order. A relay counts as listed from its first record on."""
    count = max(bisect.bisect_right(epochs, last) - max(bisect.bisect_right(epochs, first) - 1, 0), 1)
    return {"relay_in_recent_consensus_count": count, "relay_recent_priority_list_count": count}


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
        "consensus_bandwidth_is_unmeasured": None if record.weight is None else record.unmeasured,
        "relay_recent_measurement_attempt_count": counts.total(),
        "relay_recent_measurements_excluded_error_count": counts.total() - counts[SUCCESS],
        **{key: counts[key] for key in (SUCCESS, *_ERROR_KEYS)},
        **{key: int(rate) for key, rate in rates.items() if rate is not None},
    }
