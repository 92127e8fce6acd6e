"""What calibration found about the clients, for people to read. Nothing here moves an estimate."""

import math

import numpy as np

from estimator.interface import InferredLoad, Load, Z
from estimator.methods.net.calibration import total_in_the_log
from estimator.methods.net.readings import Network, read
from estimator.methods.net.total_traffic import LEAST_WEIGHT
from estimator.pairs import Pairs

# A figure for the total is good to about a tenth, since traffic varies with the hour.
_STATED_ERROR = 0.1
_DESCRIBED_PAIRS = 100_000
_MOST_SWING_ERROR = 0.05


def inferred_load(pairs: Pairs, network: Network, given: Load) -> InferredLoad:
    """What the data do not reveal is NaN. They reveal no traffic if no path holds any of the measured relays."""
    total = network.total
    spare = 2 * float(pairs.shared.sum()) / max(float(pairs.w.sum()), LEAST_WEIGHT)
    low, high = total.low, total.high
    if low == high:
        low, high = (total.value * math.exp(z * _STATED_ERROR) for z in (-Z, Z))
    if total.source != "given" and pairs.w.sum() < LEAST_WEIGHT:
        low = high = math.nan
    has_clients = low > _STATED_ERROR * spare or (network.demand > 0 and total.value > 0)
    flow_rate = given.client_bandwidth or (network.flow_rate if has_clients and network.demand else math.nan)
    swing, peak_hour = _daily_cycle(pairs[-_DESCRIBED_PAIRS:], network) if has_clients else (math.nan, math.nan)
    # Demands are spread evenly from half of this to all of it.
    demand = network.demand if math.isfinite(flow_rate) else math.nan
    return InferredLoad(
        clients=total.value / flow_rate if given.clients is None else given.clients,
        client_bandwidth=flow_rate,
        demand_quartiles=(5 / 8 * demand, 6 / 8 * demand, 7 / 8 * demand),
        daily_swing=swing,
        peak_hour=peak_hour,
        noise=network.step_noise,
        uncertainty=math.log(high / low) / (2 * Z) if low else math.inf if high else 0.0,
        identified=bool(total.high - total.low < 2 * _STATED_ERROR * (spare + total.value)),
        traffic=math.nan if math.isnan(low) else total.value,
        source=total.source,
        traffic_range=(low, high),
        contradicting_traffic=_contradicting_traffic(pairs, network, spare) if total.source == "given" else math.nan,
    )


def _contradicting_traffic(pairs: Pairs, network: Network, spare: float) -> float:
    """What the log suggests, if that rules out the total that was given."""
    logged, margin = total_in_the_log(pairs, network), math.exp(2 * Z * _STATED_ERROR)
    # A difference that is nothing beside the spare capacity is no contradiction.
    slack = 0.03 * spare
    fits = logged.low / margin - slack <= network.total.value <= logged.high * margin + slack
    return math.nan if fits or logged.source == "prior" else logged.value


def _daily_cycle(pairs: Pairs, network: Network) -> tuple[float, float]:
    """The swing and the peak hour of the traffic, unless the pairs miss much of the clock or say too little.

    When there is more traffic than usual, a reading is low in proportion to the clients' share of it.
    """
    readings = read(pairs, network)
    readings = readings[~readings["is_bound"]]
    relay, angle = readings["relay"], math.tau * readings["time"] / 86400
    counts = np.bincount(relay)[relay]
    is_uneven = not len(relay) or max(abs(np.exp(1j * turns * angle).mean()) for turns in (1, 2)) > 0.5
    if is_uneven or counts.max() < 2:
        return math.nan, math.nan
    client_share = 1 - readings["probes"] / np.exp(readings["log_capacity"])
    columns = client_share * np.cos(angle), client_share * np.sin(angle), -readings["log_capacity"]
    *cycle, shortfall = (column - np.bincount(relay, column)[relay] / counts for column in columns)
    solution, _, _, singular_values = np.linalg.lstsq(np.column_stack(cycle), shortfall)
    # The smallest singular value sets the standard error. It is near 0 if few relays were visited at two hours.
    if np.median(readings["noise"]) >= _MOST_SWING_ERROR * singular_values.min():
        return math.nan, math.nan
    cosine, sine = solution.tolist()
    return math.hypot(cosine, sine), math.atan2(sine, cosine) / math.tau * 24 % 24
