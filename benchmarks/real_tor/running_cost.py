"""What the service and its tor clients use while they spend the default budget."""

import sys
import time
from pathlib import Path

import psutil

from diprober.commands.held_network import config_text
from estimator.errors import DiProberError
from prober.settings.config import PUBLIC_BUDGET, PathsConfig
from sim.testnet.conditions import parse_conditions
from sim.testnet.network import PrivateNetwork
from tests.support.counting import counted

_START_UP_SECONDS, _SECONDS = 45, 240
_DAY = 86400


def _cpu_seconds(scanner: psutil.Process) -> list[float]:
    """The scanner's own, and its tor clients'."""
    return [sum(sum(process.cpu_times()[:2]) for process in group) for group in ([scanner], scanner.children())]


def run(folder: Path) -> dict[str, float]:
    """Fast relays behind firewalls are probed as the public network's would be."""
    with PrivateNetwork(folder / "nodes", conditions=parse_conditions("full-speed,firewalls")) as network:
        text = config_text(network.scanner_config(PathsConfig(folder / "scanner")))
        budget = f'period = 10\nbudget = "{PUBLIC_BUDGET}"'
        (file := folder / "scanner.toml").write_text(text.replace("period = 60", budget))
        command = [sys.executable, "-m", "diprober", "--quiet", "scan", "--config", str(file)]
        with counted(network.destination) as sent, psutil.Popen(command) as scanner:
            try:
                time.sleep(_START_UP_SECONDS)
                before, sent_before = _cpu_seconds(scanner), sum(sent)
                time.sleep(_SECONDS)
                if scanner.poll() is not None:
                    raise DiProberError("The scanner stopped early.")
                own, tors = (now - then for now, then in zip(_cpu_seconds(scanner), before, strict=True))
                return {
                    "bytes_a_day": sum(sent) * _DAY / (_START_UP_SECONDS + _SECONDS),
                    "scanner_seconds_a_byte": own / (sum(sent) - sent_before),
                    "tor_seconds_a_byte": tors / (sum(sent) - sent_before),
                    "tor_clients": len(scanner.children()),
                    "tor_memory": max(tor.memory_info().rss for tor in scanner.children()),
                }
            finally:
                scanner.terminate()
