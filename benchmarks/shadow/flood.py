"""Runs inside Shadow, and checks the truth by flooding relays without the scanner.

It reads the paths from a file in its folder, and writes the bytes/s that each middle relay carried into another.
"""

import contextlib
import json
import time
from collections.abc import Sequence
from pathlib import Path

from prober.http.download import Download
from prober.http.meter import Meter
from prober.settings.config import DestinationConfig
from prober.settings.config_file import read_config
from prober.tor.client import TorClient
from sim.shadow.adding import SETTINGS

PATHS, RATES = "flood-paths.json", "flood-rates.json"
_DIRECTORY_SECONDS, _BUILD_SECONDS, _WARM_UP_SECONDS, _FLOOD_SECONDS = 20, 10, 15, 15
SECONDS = _DIRECTORY_SECONDS + _BUILD_SECONDS + _WARM_UP_SECONDS + _FLOOD_SECONDS


def _download(client: TorClient, paths: Sequence[list[str]], destination: DestinationConfig) -> list[float]:
    """The steady rate of each path, while all run at once."""
    with contextlib.ExitStack() as stack:
        circuits = [stack.enter_context(client.circuit(path)) for path in paths]
        time.sleep(_BUILD_SECONDS)
        downloads = [Download(destination, circuit.proxy, Meter(), SECONDS) for circuit in circuits]
        time.sleep(_WARM_UP_SECONDS)
        before = [download.received for download in downloads]
        time.sleep(_FLOOD_SECONDS)
        return [(each.received - earlier) / _FLOOD_SECONDS for each, earlier in zip(downloads, before, strict=True)]


def main() -> None:
    config = read_config(Path(SETTINGS))
    paths: list[list[str]] = json.loads(Path(PATHS).read_text())
    with contextlib.closing(TorClient(Path("flood"), config.tor.lines)) as client:
        time.sleep(_DIRECTORY_SECONDS)
        rates = _download(client, paths, config.destinations[0])
    carried: dict[str, float] = {}
    for (_, relay, _), rate in zip(paths, rates, strict=True):
        carried[relay] = carried.get(relay, 0.0) + rate
    Path(RATES).write_text(json.dumps(carried))


if __name__ == "__main__":
    main()
