"""Runs the private network by itself, for scanners that the user starts."""

import json
import time
from pathlib import Path

from estimator.files.writing import locked, write_atomically
from estimator.v3bw.publishing import LATEST
from prober.settings.config import Config, PathsConfig
from sim.testnet import detached
from sim.testnet.clients.load import LoadName
from sim.testnet.conditions import Conditions
from sim.testnet.network import PrivateNetwork

_REDRAW_SECONDS = 60


def hold_network(
    folder: Path, load: LoadName, relays: int, seed: int, conditions: Conditions = Conditions.IDEAL
) -> None:
    """Until interrupted. The authorities get whatever a scanner publishes under scanner.toml."""
    with locked(folder), PrivateNetwork(folder / "nodes", relays, seed, load, conditions) as network:
        # A folder for each network, since an earlier one's log describes relays that no longer exist.
        home = Path(f"scanner-{network.hosts[0].fingerprint[:8]}")
        network.write_truth(folder / "truth.csv")
        write_atomically(folder / "scanner.toml", config_text(network.scanner_config(PathsConfig(home))))
        network.redraw_flows()
        detached.announce(folder, network.shaped)
        latest, published, drawn_at = folder / home / "v3bw" / LATEST, "", time.monotonic()
        while True:
            time.sleep(1)
            if not network.is_steady and latest.exists() and (text := latest.read_text()) != published:
                write_atomically(network.bandwidth_file, published := text)
            if time.monotonic() - drawn_at > _REDRAW_SECONDS:
                network.redraw_flows()
                drawn_at = time.monotonic()


def config_text(config: Config) -> str:
    """The settings that PrivateNetwork.scanner_config makes. JSON's strings and lists are TOML's too."""
    return (
        f"[scanner]\nslots = {config.scanner.slots}\nperiod = 60\n"
        + (f"covert_share = {config.scanner.covert_share}\n" if config.scanner.covert_share else "")
        + ("two_hops = false\n" if config.scanner.two_hops is False else "")
        + f"helpers = {json.dumps(config.scanner.helpers, indent=2)}\n"
        f"relay_controls = {json.dumps(config.scanner.relay_controls, indent=2, ensure_ascii=False)}\n\n"
        f"[[destinations]]\nurl = {json.dumps(config.destinations[0].url)}\n\n"
        f"[paths]\nhome = {json.dumps(str(config.paths.home), ensure_ascii=False)}\n\n"
        f"[tor]\nlines = {json.dumps(config.tor.lines, indent=2)}\n"
    )
