"""Configures a scanner from the torrc files of a chutney network."""

from pathlib import Path

from estimator.errors import InputError
from estimator.formats.files import read_document
from prober.settings.config import Config, PathsConfig, ScannerConfig, TorConfig

_NETWORK_OPTIONS = ("dirauthority", "alternatedirauthority", "alternatebridgeauthority")


def chutney_config(nodes: Path) -> Config:
    folder = next((f for f in (nodes, nodes / "nodes", nodes / "net" / "nodes") if any(f.glob("*/torrc"))), None)
    if folder is None:
        raise InputError(f"{nodes} holds no NNN*/torrc. Give chutney's net/nodes folder, after `chutney configure`.")
    for torrc in sorted(folder.glob("[0-9]*/torrc")):
        lines = (" ".join(line.partition("#")[0].split()) for line in read_document(torrc).split("\n"))
        if authorities := [line for line in lines if line.partition(" ")[0].lower() in _NETWORK_OPTIONS]:
            # Beside the nodes, so that a newly configured network starts with a new log. Two slots, because
            # chutney's relays are not shaped and share this machine's cores.
            return Config(
                scanner=ScannerConfig(slots=2),
                paths=PathsConfig(folder.resolve() / "diprober"),
                tor=TorConfig(("TestingTorNetwork 1", *authorities)),
            )
    raise InputError(f"No torrc in {folder} names a DirAuthority. Run `chutney configure` again.")
