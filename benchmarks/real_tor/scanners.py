"""DiProber and the real sbws behind one interface, for benchmarks on the private network."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

from estimator.errors import DiProberError
from estimator.files.reading import BadRows
from estimator.v3bw.reader import parse_bandwidth_file, read_bandwidth_file
from prober.service.main_loop import Service
from prober.settings.config import PUBLIC_BUDGET, PUBLIC_COVERT_SHARE, PathsConfig
from prober.tor.programs import find_program
from sim.testnet.network import SLOTS, PrivateNetwork
from sim.testnet.nodes import network_lines


@dataclass(frozen=True)
class Pass:
    """What a scanner believes after a pass, in bytes/s, and what that pass took."""

    weights: dict[str, float]
    estimates: dict[str, float]
    relays: int
    """Those that it measured, each counted once."""
    seconds: float
    received: int
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    visits: tuple[tuple[str, float, float], ...] = ()
    """Each attempt's relay, and when it began and ended."""


class DiProber:
    def __init__(self, network: PrivateNetwork, folder: Path, stack: contextlib.ExitStack, as_in_public: bool) -> None:
        config = network.scanner_config(PathsConfig(folder / "scanner", folder / "log"))
        if as_in_public:
            scanner = replace(config.scanner, two_hops=False, covert_share=PUBLIC_COVERT_SHARE, budget=PUBLIC_BUDGET)
            config = replace(config, scanner=scanner)
        self.service = stack.enter_context(Service(config))

    def one_pass(self) -> Pass:
        started = time.time()
        records, found = self.service.scan_epoch(), self.service.estimates
        bounds = [] if found.low is None or found.high is None else zip(found.low, found.high, strict=True)
        pairs = [record for record in records if record.is_success]
        return Pass(
            parse_bandwidth_file(self.service.bandwidth_file(), "DiProber's file", BadRows(strict=True)).weights,
            found.as_dict(),
            len({pair.fingerprint for pair in pairs}),
            max(record.time for record in records) - started,
            sum(record.received for record in records),
            dict(zip(found.fingerprints, bounds, strict=False)),
            tuple((r.fingerprint, r.time - r.seconds, r.time) for r in records if r.seconds and r.type != "joint"),
        )


class Sbws:
    """Its start-up is not timed, and only the downloads that it keeps are counted: both favour it."""

    def __init__(self, network: PrivateNetwork, folder: Path, packages: Path, stack: contextlib.ExitStack) -> None:
        self._home = folder / "sbws"
        # A socket's path may have 107 bytes, which a trial's folder can exceed.
        control = Path(stack.enter_context(tempfile.TemporaryDirectory()), "control")
        lines = "".join(f"\n    {line}" for line in network_lines(network.hosts))
        # sbws allows plain HTTP only where the URL seems to name 127.0.0.1, which a user name is enough for.
        url = network.destination.url.replace("//", "//127.0.0.1@")
        self._ini = folder / "sbws.ini"
        self._ini.write_text(
            f"[paths]\nsbws_home = {self._home}\n"
            f"[scanner]\nnickname = benchmark\ncountry = ZZ\nmeasurement_threads = {SLOTS}\n"
            f"[destinations]\nlocal = on\n[destinations.local]\nurl = {url}\ncountry = ZZ\n"
            f"[tor]\ncontrol_socket = {control}\nextra_lines ={lines}\n"
            "[logging]\nto_file = no\nlevel = debug\nto_stdout_level = debug\n"
            "format = %(created)f %(message)s\n"
        )
        library = folder / "library"
        library.mkdir()
        for package in (packages / "usr/lib/python3/dist-packages").glob("sbws*"):
            (library / package.name).symlink_to(package)
        self._environment = os.environ | {
            "PYTHONPATH": str(library),
            "PATH": f"{Path(find_program('tor')).parent}{os.pathsep}{os.environ['PATH']}",
            "SBWS_SKIP": ",".join(host.fingerprint for host in network.hosts if not host.node.is_target),
        }

    def one_pass(self) -> Pass:
        said = self._run("scanner")  # On a test network it stops after one pass.
        started = next(float(line.split()[0]) for line in said.splitlines() if "Measuring " in line)
        results = [
            json.loads(line) for file in self._home.glob("datadir/*.txt") for line in file.read_text().splitlines()
        ]
        successes = [result for result in results if result["type"] == "success" and result["time"] > started]
        self._run("generate", "--torflow-bw-margin", "1", "--min-num", "1", "--secs-away", "0")
        # Its 60% rule counts the helpers and authorities, which DiProber's leaves out; so it is waived.
        weights = read_bandwidth_file(self._home / "v3bw" / "latest.v3bw", BadRows(strict=True)).weights
        return Pass(
            weights,
            weights,
            len({result["fingerprint"] for result in successes}),
            max(result["time"] for result in results) - started,
            sum(download["amount"] for result in successes for download in result["downloads"]),
        )

    def _run(self, *arguments: str) -> str:
        command = [
            sys.executable,
            str(Path(__file__).with_name("run_sbws.py")),
            "-c",
            str(self._ini),
            *arguments,
        ]
        result = subprocess.run(command, env=self._environment, capture_output=True, text=True, timeout=3600)
        (log := self._ini.with_name(f"{arguments[0]}.log")).write_text(result.stdout + result.stderr)
        if result.returncode:
            raise DiProberError(f"sbws failed; {log} says why.")
        return result.stdout + result.stderr
