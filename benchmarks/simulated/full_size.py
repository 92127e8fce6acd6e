"""The scanner's memory, disk and restart at the public network's size, on a mock of tor."""

import multiprocessing
import os
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from estimator.log.record import Record, Step
from prober.core.widening import Pair, Verdict
from prober.service.main_loop import Service
from prober.settings.config import Config, DestinationConfig, PathsConfig, ScannerConfig
from sim.flow.network.population import Population
from sim.flow.scenario import Scenario
from tests.support import mock_tor
from tests.support.samples import current_consensus

# The default budget pays for about 1000 visits a day.
_VISITS_AN_HOUR = 42
_WIDTH = 4
_FLAGS = "Fast Guard", "Fast", "Fast Exit"


def _config(folder: Path) -> Config:
    """The mock opens no socket, so the scanner reaches no network."""
    os.environ.update(DIPROBER_TOR=str(mock_tor.install(folder)), MOCK_CONSENSUS=str(folder / "consensus"))
    destination = DestinationConfig("https://127.0.0.1/file", check_directly=False)
    return Config(ScannerConfig(public_network=True), (destination,), paths=PathsConfig(folder / "scanner"))


def _write_log(folder: Path, seed: int) -> None:
    """As many days as the scanner keeps."""
    network, rng = Population(Scenario(network="public", seed=seed)), np.random.default_rng(seed)
    listed = zip(network.classes.tolist(), network.capacity.tolist(), strict=True)
    (folder / "consensus").write_text(current_consensus([(_FLAGS[c], max(round(r / 1e3), 1)) for c, r in listed]))
    with Service(config := _config(folder)) as service:
        relays = list(service.scanner.network.relays.values())
        for hour in range(int(config.paths.keep_logs / 3600), 0, -1):
            epoch, records = int(time.time()) - 3600 * hour, []
            for turn, place in enumerate(rng.choice(len(relays), _VISITS_AN_HOUR, replace=False).tolist()):
                weight, now = relays[place].status.weight, epoch + turn * 3600 / _VISITS_AN_HOUR
                m1, m2 = (np.exp(0.1 * rng.standard_normal(2)) * [0.4 * weight, 0.2 * weight]).tolist()
                steps = Step((_WIDTH, 0), (m1, 0), 4), Step((_WIDTH, _WIDTH), (m2, m2), 4)
                helpers = tuple(relays[each].fingerprint for each in rng.integers(len(relays), size=4 * _WIDTH))
                fields = Verdict(Pair(*steps, m1), "target").fields() | {"steps": steps, "helpers": helpers}
                records.append(relays[place].record(time=now, epoch=epoch, relayed=0.2 * weight, **fields))
                records.append(Record.about("", now, type="spent", epoch=epoch, downloaded=5e7))
            service.log.append(records)
        service.log.tidy(time.time(), config.paths.keep_logs)


def _restart(folder: Path) -> dict[str, str]:
    started = time.monotonic()
    with Service(config := _config(folder)) as service:
        # A file is written for each hourly consensus.
        files = len(service.bandwidth_file()) * config.publish.keep / 3600
        seconds = time.monotonic() - started
    log = sum(file.stat().st_size for file in config.paths.log_folder.iterdir())
    return {
        "restart": f"{seconds:.0f} s",
        "scanner-memory": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6:.0f} MB",
        "log-disk": f"{log / 1e6:.0f} MB",
        "files-disk": f"{files / 1e6:.0f} MB",
    }


def figures(seed: int) -> dict[str, str]:
    """Each step has a fresh process, so that the peak memory is the restart's alone."""
    spawning = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawning, max_tasks_per_child=1) as pool:
        pool.submit(_write_log, Path(folder), seed).result()
        return pool.submit(_restart, Path(folder)).result()
