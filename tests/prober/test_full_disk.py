"""A full disk loses no record, and keeps no file that has expired."""

import errno
import os
import signal
import time

import pytest

from estimator.log.writer import day_of
from prober.service.main_loop import Service
from tests.support.forwarding_tor import fingerprint_of
from tests.support.mock_scanning import measuring

DAY = 86400


@pytest.mark.slow
def test_records_that_wait_for_room_outlast_a_reload(scan):
    with scan.running():
        scan.until(lambda: "relays to measure" in scan.said)
        # A folder in the file's place refuses every write, as a full disk does.
        blocked = [scan.log / f"{day_of(time.time() + ahead)}.jsonl" for ahead in (0, DAY)]
        for path in blocked:
            path.unlink(missing_ok=True)
            path.mkdir()
        scan.until(lambda: "Records wait" in scan.said)
        reloaded_at = time.time()
        scan.configure(attempts=2)
        scan.process.send_signal(signal.SIGHUP)
        scan.until(lambda: scan.said.count("relays to measure") == 2)
        for path in blocked:
            path.rmdir()
    assert scan.process.returncode == 0
    assert scan.records("pair")[0]["time"] < reloaded_at


def test_expired_files_are_deleted_although_nothing_can_be_written(config, monkeypatch):
    def write_unless_full(descriptor):
        if expired.exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    measuring(monkeypatch, lambda hops, paths: None)
    expired = config.paths.bandwidth_folder / time.strftime("%Y%m%d_%H%M%S.v3bw", time.gmtime(time.time() - 8 * DAY))
    with Service(config) as service:
        expired.parent.mkdir()
        expired.touch()
        monkeypatch.setattr(os, "fsync", write_unless_full)
        service.run(epochs=1)
    assert not expired.exists() and (config.paths.bandwidth_folder / "latest.v3bw").exists()


@pytest.mark.slow
def test_a_scan_whose_file_cannot_be_written_fails(scan, cli):
    scan.configure(
        sections='[paths]\nbandwidth_files = "scan.toml/v3bw"',
        hosts=15,
        host_number=int(fingerprint_of(1)[:8], 16) % 15 + 1,
    )
    said = cli("scan", "--config", scan.config, "--epochs=1", env=scan.environment, status=1)
    assert "No bandwidth file was written" in said.stderr and "relay" in said.stdout
