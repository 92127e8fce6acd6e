"""A small budget across restarts, and short visits, on real tor: python -m benchmarks.real_tor.budget"""

import sys

from sim.testnet.links.namespace import isolate

if __name__ == "__main__" and not isolate():
    sys.exit("This benchmark needs a network namespace.")

import argparse
import signal
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from statistics import mean

from diprober.commands.held_network import config_text
from diprober.text.bottlenecks import probes_total
from diprober.text.tables import aligned
from estimator.loading.inputs import load_measurements
from estimator.log.record import Record, Step
from estimator.log.writer import LogWriter
from estimator.parsing.values import parse_budget
from prober.policy.widening import Pair, Verdict
from prober.service.main_loop import Service
from prober.settings.config import PathsConfig
from sim.testnet.conditions import parse_conditions
from sim.testnet.network import PrivateNetwork
from tests.support.counting import counted


def spending(network: PrivateNetwork, folder: Path, budget: str, minutes: float) -> None:
    """The scanner is stopped once, and killed once."""
    config = network.scanner_config(PathsConfig(folder / "budgeted"))
    text = config_text(config).replace("period = 60", f'period = 10\nbudget = "{budget}"')
    folder.mkdir(parents=True, exist_ok=True)
    (file := folder / "budgeted.toml").write_text(text)
    with counted(network.destination) as sent:
        started = time.monotonic()
        for ending in (signal.SIGTERM, signal.SIGKILL, signal.SIGTERM):
            with subprocess.Popen([sys.executable, "-m", "diprober", "--quiet", "scan", "--config", file]) as process:
                time.sleep(20 * minutes)
                process.send_signal(ending)
        allowed = parse_budget(budget) * (time.monotonic() - started)
    log = load_measurements([config.paths.log_folder])
    sizes = {"The destination sent": sum(sent), "The log counts": sum(size for _, size in log.spent)}
    print(f"{budget} allowed {allowed / 1e6:.1f} MB, for {len(log.pairs)} visits and {len(log.failures)} failures.")
    print("\n".join(f"{words} {size / 1e6:.1f} MB, or {size / allowed:.1%} of it." for words, size in sizes.items()))


def short_visits(network: PrivateNetwork, folder: Path, passes: int) -> None:
    """Short visits come first, since observed bandwidth only rises. So the log starts with made-up pairs."""
    config, visits, observed = network.scanner_config(PathsConfig(folder / "visits")), list[Record](), []
    LogWriter(config.paths.log_folder).append(_earlier_pair(network, host.fingerprint) for host in network.targets)
    for is_short in (True, False):
        settings = replace(config.scanner, short_visits=is_short, joint_share=0)
        with Service(replace(config, scanner=settings)) as service:
            for number in range(passes):
                visits += [record for record in service.scan_epoch() if record.is_success]
                if not number:
                    first = {record.fingerprint: record.type for record in visits}
                    observed.append(
                        {r: seen for r, seen in _observed(network).items() if (first[r] == "short") == is_short}
                    )
    rows = []
    for relay, capacity in network.truth.items():
        short, full = ([r for r in visits if (r.fingerprint, r.type) == (relay, kind)] for kind in ("short", "pair"))
        if short and full:
            rates, sizes = ([mean(map(of, each)) for each in (short, full)] for of in (probes_total, _received))
            seen = (f"{each[relay] / capacity:.2f}" if relay in each else "" for each in observed)
            cells = f"{rates[0] / rates[1]:.3f}", *(f"{size / 1e6:.1f}" for size in sizes), *seen
            rows.append([short[0].nickname, f"{capacity / 1e3:.0f}", f"{len(short)}, {len(full)}", *cells])
    header = ["relay", "kB/s", "short, full", "short over full", "short MB", "full MB", "observed: short", "full"]
    print(aligned(header, rows), end="")


def _earlier_pair(network: PrivateNetwork, relay: str) -> Record:
    rate, now = network.truth[relay], time.time() - 60
    steps = Step((1, 0), (rate, 0), 4), Step((1, 1), (rate / 2, rate / 2), 4)
    fields = Verdict(Pair(*steps, rate), "target").fields()
    return network.view().relays[relay].record(time=now, epoch=int(now), steps=steps, **fields)


def _received(record: Record) -> float:
    return record.received


def _observed(network: PrivateNetwork) -> dict[str, float]:
    network.renew_descriptors(wait=True)
    relays = network.view().relays
    return {relay: relays[relay].record(time=0).observed or 0 for relay in network.truth}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["spending", "short-visits"])
    parser.add_argument("--budget", default="100 GB/day")
    parser.add_argument("--minutes", type=float, default=12)
    parser.add_argument("--passes", type=int, default=3)
    parser.add_argument("--relays", type=int, default=6)
    parser.add_argument("--conditions", default="ideal")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, help="keep the logs here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, conditions = options.out or Path(scratch), parse_conditions(options.conditions)
        with PrivateNetwork(Path(scratch), options.relays, options.seed, conditions=conditions) as network:
            if options.part == "spending":
                spending(network, folder, options.budget, options.minutes)
            else:
                short_visits(network, folder, options.passes)


if __name__ == "__main__":
    main()
