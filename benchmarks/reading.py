"""What Python needs to read 1 Gbit/s over 200 streams from a mock SOCKS server: python -m benchmarks.reading"""

import multiprocessing
import ssl
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path

import trustme

from diprober.text.tables import aligned
from prober.http.destination_server import serving
from prober.http.download import Download
from prober.http.meter import Meter
from prober.policy.steady_state import TICK, TICKS_A_READING, Trace, read_step
from prober.settings.config import DestinationConfig, ScannerConfig
from tests.support.mock_socks import MockSocks

_RATE, _STREAMS, _MEASUREMENTS = 125e6, 200, 10
_SECONDS = 16


def _serve(certificate: str | None, pipe: Connection) -> None:
    """In a process of its own, so that its CPU is not counted. Tells the bytes sent whenever it is asked."""
    tls = None
    if certificate:
        authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        authority.issue_cert("destination.invalid").configure_cert(tls)
        authority.cert_pem.write_to_path(certificate)
    with serving(server := MockSocks(_RATE / _STREAMS, tls)):
        pipe.send(server.proxy)
        while pipe.recv():
            pipe.send((time.monotonic(), server.sent))


def _watch(downloads: list[Download]) -> float:
    """As a measurement does while its step has not settled: a sample at every tick, and often a reading."""
    trace, end = Trace(), time.monotonic() + _SECONDS
    while True:
        trace.add(time.monotonic(), [download.received for download in downloads])
        if len(trace.times) % TICKS_A_READING == 0:
            reading = read_step(trace, len(downloads) // 2, ScannerConfig.window)
            if time.monotonic() > end:
                return float(reading.rates.sum())
        time.sleep(TICK)


def _row(scheme: str, certificate: str | None) -> list[str]:
    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.get_context("spawn").Process(target=_serve, args=(certificate, theirs))
    server.start()
    proxy, destination = ours.recv(), DestinationConfig(f"{scheme}://destination.invalid/file", certificate or True)
    meter = Meter()
    downloads = [Download(destination, proxy, meter, 30) for _ in range(_STREAMS)]
    while not all(download.received or download.failure for download in downloads):
        time.sleep(TICK)
    with ThreadPoolExecutor(_MEASUREMENTS) as pool:
        readings = pool.map(_watch, (downloads[i::_MEASUREMENTS] for i in range(_MEASUREMENTS)))
        time.sleep(_SECONDS / 2)  # A step's rates are those of its later half.
        ours.send(True)
        (started, sent_before), cpu = ours.recv(), time.process_time()
        read = sum(readings)
    ours.send(True)
    (ended, sent_after), cpu = ours.recv(), time.process_time() - cpu
    for download in downloads:
        download.stop()
    ours.send(False)
    server.join()
    sent = (sent_after - sent_before) / (ended - started)
    return [scheme, f"{8 * sent / 1e9:.3f}", f"{read / sent:.4f}", f"{cpu / (ended - started):.0%}"]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = [_row("http", None), _row("https", str(Path(folder, "ca.pem")))]
    print(aligned([f"{_STREAMS} streams", "Gbit/s sent", "rates read over sent", "of one core"], rows), end="")


if __name__ == "__main__":
    main()
