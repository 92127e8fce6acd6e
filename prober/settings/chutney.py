"""Configures a scanner from the torrc files of a chutney network."""

from pathlib import Path

from estimator.errors import InputError
from estimator.files.documents import read_document
from prober.settings.config import Config, PathsConfig, ScannerConfig, TorConfig

_NETWORK_OPTIONS = ("dirauthority", "alternatedirauthority", "alternatebridgeauthority")


def chutney_config(nodes: Path) -> Config:
    folder = next((f for f in (nodes, nodes / "nodes", nodes / "net" / "nodes") if any(f.glob("*/torrc"))), None)
    if folder is None:
        raise InputError(f"{nodes} holds no NNN*/torrc. Give chutney's net/nodes folder, after `chutney configure`.")
    torrcs = [_lines_of(torrc) for torrc in sorted(folder.glob("[0-9]*/torrc"))]
    for lines in torrcs:
        if authorities := [line for line in lines if line.partition(" ")[0].lower() in _NETWORK_OPTIONS]:
            # Beside the nodes, so that a newly configured network starts with a new log. Two slots, because
            # chutney's relays are not shaped and share this machine's cores.
            return Config(
                scanner=ScannerConfig(slots=2, relay_controls=_relay_controls(torrcs)),
                paths=PathsConfig(folder.resolve() / "diprober"),
                tor=TorConfig(("TestingTorNetwork 1", *authorities)),
            )
    raise InputError(f"No torrc in {folder} names a DirAuthority. Run `chutney configure` again.")


def _lines_of(torrc: Path) -> list[str]:
    return [" ".join(line.partition("#")[0].split()) for line in read_document(torrc).split("\n")]


def _relay_controls(torrcs: list[list[str]]) -> tuple[str, ...]:
    """A socket where the relay has one, since that also reaches it from another network namespace."""
    controls = []
    for lines in torrcs:
        options = {name.lower(): value for name, _, value in (line.partition(" ") for line in lines)}
        offered = options.get("controlsocket", ""), options.get("controlport", "").rpartition(":")[2]
        if options.get("orport", "0") != "0":
            controls += [control.strip('"') for control in offered if control not in ("", "0", "auto")][:1]
    return tuple(controls)
