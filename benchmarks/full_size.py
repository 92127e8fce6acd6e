"""The scanner at the public network's size, on a mock of tor: python -m benchmarks.full_size CONSENSUS"""

import os
import random
import resource
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from estimator.files.documents import read_document
from estimator.log.writer import LogWriter
from prober.paths.path_selection import HelperPool
from prober.policy.expectations import Expectations, Need
from prober.policy.widening import DEFAULT_MAX_WIDTH
from prober.service.main_loop import Service
from prober.settings.config import Config, DestinationConfig, PathsConfig, ScannerConfig
from prober.tor.directory import Relay
from tests.support import mock_tor

_DAYS = 6


def _write_history(service: Service, log: LogWriter) -> int:
    """A pair for every relay in every hour, as a scanner that restarts would find."""
    rng, relays = np.random.default_rng(1), list(service.scanner.network.relays.values())
    for hour in range(24 * _DAYS, 0, -1):
        epoch = int(time.time()) - 3600 * hour
        rates = np.exp(0.1 * rng.standard_normal((len(relays), 2))) * [0.4, 0.2]
        log.append(
            relay.record(time=epoch + 0.3 * i, epoch=epoch, m1=m1 * weight, m2=m2 * weight, helpers=("0" * 40,) * 2)
            for i, (relay, (m1, m2)) in enumerate(zip(relays, rates.tolist(), strict=True))
            if (weight := relay.status.weight)
        )
    return 24 * _DAYS * len(relays)


def _need(expectations: Expectations, relay: Relay) -> Need:
    return expectations.need(relay.fingerprint, relay.status.weight)


def main(consensus: str, folder: Path) -> None:
    (folder / "consensus").write_text(read_document(consensus))
    os.environ.update(DIPROBER_TOR=str(mock_tor.install(folder)), MOCK_CONSENSUS=str(folder / "consensus"))
    destination = DestinationConfig("https://127.0.0.1/file", check_directly=False)
    # The mock opens no socket, so nothing can reach the relays that this consensus lists.
    config = Config(ScannerConfig(public_network=True), (destination,), paths=PathsConfig(folder / "scanner"))
    with Service(config) as service:
        pairs = _write_history(service, service.log)
    del service
    started = time.perf_counter()
    with Service(config) as service:
        service.scan_epoch(seconds=0)
        lines = service.bandwidth_file().count("\n")
        print(
            f"Start, resume from {pairs:,} pairs, estimate, write {lines} lines: {time.perf_counter() - started:.0f} s"
        )
        network, started = service.scanner.network, time.perf_counter()
        relays = service.scanner.priority.order(list(network.relays.values()), time.time())
        expected = partial(_need, Expectations())
        pool = HelperPool(network, destination, config.scanner, random.Random(1), lambda relay: expected(relay).rate)
        busy = {relay.fingerprint for relay in random.Random(2).sample(relays, 500)}
        routes = sum(
            pool.select(relay, expected(relay), busy, (), False, DEFAULT_MAX_WIDTH) is not None for relay in relays
        )
        each = (time.perf_counter() - started) / len(relays)
        print(f"Ordering {len(relays)} relays and choosing {routes} routes: {1e3 * each:.3f} ms for each")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MiB")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], Path(scratch))
