"""The scanner as a process: however it is stopped, its files are whole and no tor is left."""

import contextlib
import multiprocessing
import os
import random
import signal
import sys
import time

import psutil
import pytest
import requests
from stem.descriptor.bandwidth_file import BandwidthFile

import diprober
from diprober.cli.main import main
from diprober.commands.held_network import config_text
from prober.settings.config import PathsConfig
from prober.tor.client import TorClient
from tests.support.samples import consensus_text
from tests.support.waiting import wait_until

pytestmark = pytest.mark.usefixtures("slow_links")
ABSENT = "A" * 40


# Forked from a process that has done the imports, which would be most of each scanner's short life.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload([__name__, "diprober.commands.scan"])


def run_command_line(arguments, said):
    os.dup2(os.open(said, os.O_WRONLY), sys.stderr.fileno())
    sys.argv[1:] = arguments
    main()


@contextlib.contextmanager
def scanner_process(network, folder, *options):
    """Yields the process, and a function that gives what it has written to standard error."""
    text = config_text(network.scanner_config(PathsConfig(folder / "home")))
    # On a busy machine the probes widen, and the pool would add clients at a time of its own.
    assert "max_tor_clients" not in text
    text = text.replace("period = 60", "period = 60\nmax_tor_clients = 2")
    text = text.replace("[[destinations]]", "[[destinations]]\ncheck_directly = false")
    (folder / "c.toml").write_text(text.replace("period = 60", "period = 1\nwindow = 0.2\nphase_timeout = 1.3"))
    (said := folder / "stderr").write_text("")
    process = FORKS.Process(target=run_command_line, args=(["scan", f"--config={folder}/c.toml", *options], said))
    process.start()
    try:
        yield process, said.read_text
    finally:
        process.kill()
        process.join()


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_it_serves_metrics_and_stops_cleanly(network, tmp_path, number):
    with scanner_process(network, tmp_path, "--metrics-port=9742") as (process, said):
        wait_until(lambda: "Epoch 1" in said())
        metrics = requests.get("http://127.0.0.1:9742/metrics", proxies={"http": ""}).text
        tors = psutil.Process(process.pid).children()
        os.kill(process.pid, number)
        process.join()
        assert "Traceback" not in said() and process.exitcode == 0
    assert "diprober_pairs_total" in metrics and "diprober_pairs_total 0" not in metrics
    assert len(tors) == 2 and not any(tor.is_running() for tor in tors)


def test_a_cached_consensus_that_tor_rejects_is_not_used(tmp_path):
    (tmp_path / "cached-consensus").write_text(consensus_text([("Fast", 100)] * 5))
    with contextlib.closing(
        TorClient(tmp_path, [f"DirAuthority absent v3ident={ABSENT} 127.0.0.1:9 {ABSENT}"])
    ) as client:
        assert client.info("dir/status-vote/current/consensus") and client.consensus() is None


def test_twenty_kills_leave_whole_files_and_no_tor(network, tmp_path):
    rng, log, latest = random.Random(1), tmp_path / "home" / "log", tmp_path / "home" / "v3bw" / "latest.v3bw"

    def logged():
        return sum(file.read_bytes().count(b"\n") for file in log.glob("*.jsonl"))

    # Each kill comes soon after an event: the first file, the start, the first circuits, or a record.
    for kill in range(20):
        earlier = logged()
        with scanner_process(network, tmp_path) as (process, said):
            wait_until(lambda kill=kill: ("relays to measure" if kill % 2 else "Starting") in said())
            wait_until(latest.exists)
            if kill % 4 == 3:
                wait_until(lambda earlier=earlier: logged() > earlier)
            time.sleep(rng.uniform(0, 0.7))
            tors, finished = psutil.Process(process.pid).children(), logged()
        wait_until(lambda tors=tors: all(map(is_gone, tors)))
        found = diprober.load(log, strict=True)
        assert len(found.pairs) + len(found.failures) >= finished >= earlier
        assert len(BandwidthFile(latest.read_bytes(), validate=True).measurements) == 6
