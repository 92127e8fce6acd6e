"""How far a short visit and a whole pair raise an idle relay's observed bandwidth, on which sbws's votes rest."""

import time
from dataclasses import replace
from pathlib import Path

from estimator.log.record import Record, Step
from estimator.log.writer import LogWriter
from prober.core.widening import Pair, Verdict
from prober.service.main_loop import Service
from prober.settings.config import PathsConfig
from sim.testnet.network import PrivateNetwork


def run(folder: Path) -> dict[str, list[float]]:
    """Each relay's observed bandwidth over its capacity. Short visits come first, since that figure only rises."""
    with PrivateNetwork(folder / "nodes", 6) as network:
        config, found = network.scanner_config(PathsConfig(folder / "scanner")), {}
        # Only a relay that has had a pair gets a short visit.
        LogWriter(config.paths.log_folder).append(_earlier_pair(network, relay) for relay in network.truth)
        for kind in ("short", "pair"):
            settings = replace(config.scanner, short_visits=kind == "short", joint_share=0)
            with Service(replace(config, scanner=settings)) as service:
                visited = [record.fingerprint for record in service.scan_epoch() if record.type == kind]
            observed = _observed(network)
            found[kind] = [observed[relay] / network.truth[relay] for relay in visited]
    return found


def _earlier_pair(network: PrivateNetwork, relay: str) -> Record:
    rate, now = network.truth[relay], time.time() - 60
    steps = Step((1, 0), (rate, 0), 4), Step((1, 1), (rate / 2, rate / 2), 4)
    fields = Verdict(Pair(*steps, rate), "target").fields()
    return network.view().relays[relay].record(time=now, epoch=int(now), steps=steps, **fields)


def _observed(network: PrivateNetwork) -> dict[str, float]:
    network.renew_descriptors(wait=True)
    relays = network.view().relays
    return {relay: relays[relay].record(time=0).observed or 0 for relay in network.truth}
