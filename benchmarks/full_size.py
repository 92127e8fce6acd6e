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
from estimator.log.record import Record, Step
from estimator.log.writer import LogWriter
from prober.paths.path_selection import HelperPool, Selection
from prober.policy.expectations import Expectations, Need
from prober.policy.widening import THREE_HOP_MAX_WIDTH, Pair, Verdict
from prober.service.main_loop import Service
from prober.settings.config import Config, DestinationConfig, PathsConfig, ScannerConfig
from prober.tor.directory import Relay
from tests.support import mock_tor

# The default budget pays for about 1000 visits a day, so this is twice what it would log.
_DAYS, _VISITS_AN_HOUR = 90, 80


def _write_history(service: Service, log: LogWriter) -> int:
    """What a scanner that restarts would find."""
    rng, relays = np.random.default_rng(1), [r for r in service.scanner.network.relays.values() if r.status.weight]
    for hour in range(24 * _DAYS, 0, -1):
        epoch, records = int(time.time()) - 3600 * hour, []
        for turn, place in enumerate(rng.choice(len(relays), _VISITS_AN_HOUR, replace=False).tolist()):
            weight, now = relays[place].status.weight, epoch + turn * 3600 / _VISITS_AN_HOUR
            m1, m2 = (np.exp(0.1 * rng.standard_normal(2)) * [0.4 * weight, 0.2 * weight]).tolist()
            steps = Step((4, 0), (m1, 0), 4), Step((4, 4), (m2, m2), 4)
            fields = Verdict(Pair(*steps, m1), "target").fields() | {"steps": steps, "helpers": ("0" * 40,) * 8}
            records.append(relays[place].record(time=now, epoch=epoch, relayed=0.2 * weight, **fields))
            records.append(Record.about("", now, type="spent", epoch=epoch, downloaded=5e7))
        log.append(records)
    log.tidy(time.time(), service.config.paths.keep_logs)
    return 24 * _DAYS * _VISITS_AN_HOUR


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
        lines = service.bandwidth_file().count("\n")
        print(
            f"Start, resume from {pairs:,} pairs, estimate, write {lines} lines: {time.perf_counter() - started:.0f} s"
        )
        network, started = service.scanner.network, time.perf_counter()
        expected = partial(_need, Expectations())
        relays = service.scanner.priority.order(list(network.relays.values()), time.time(), lambda r: expected(r).rate)
        pool = HelperPool(network, destination, config.scanner, random.Random(1), lambda relay: expected(relay).rate)
        busy = {relay.fingerprint for relay in random.Random(2).sample(relays, 500)}
        placed = (Selection(relay, "last" if pool.can_exit(relay) else "middle") for relay in relays)
        routes = sum(
            pool.select(each, expected(each.target), busy, (), THREE_HOP_MAX_WIDTH) is not None for each in placed
        )
        each = (time.perf_counter() - started) / len(relays)
        print(f"Ordering {len(relays)} relays and choosing {routes} routes: {1e3 * each:.3f} ms for each")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MiB")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], Path(scratch))
