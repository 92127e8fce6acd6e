"""Reads a chutney network from its nodes' folders, and configures a scanner for it."""

import re
from dataclasses import dataclass
from pathlib import Path

from estimator.errors import InputError
from estimator.files.reading import read_document
from prober.settings.config import Config, PathsConfig, ScannerConfig, TorConfig

_NETWORK_OPTIONS = ("dirauthority", "alternatedirauthority", "alternatebridgeauthority")
_TORS_DEFAULT_BURST = 2.0**30
# A quoted value may hold a #, which otherwise starts a comment.
_LINE = re.compile(r'\s*\+?(%?\w+)\s*("(?:[^"\\]|\\.)*"|[^#]*)')


@dataclass(frozen=True)
class Node:
    folder: Path
    lines: tuple[tuple[str, str], ...]
    """Each option of its torrc, with its value."""
    fingerprint: str
    """Empty for a client."""

    def values(self, option: str) -> list[str]:
        return [value for name, value in self.lines if name.lower() == option.lower()]

    def value(self, option: str, default: str = "0") -> str:
        """The last one counts."""
        return [default, *self.values(option)][-1]

    @property
    def nickname(self) -> str:
        return self.value("Nickname", self.folder.name)

    @property
    def is_relay(self) -> bool:
        """Whether it belongs in the consensus, as authorities do and bridges do not."""
        is_hidden = self.value("BridgeRelay") == "1" or self.value("PublishServerDescriptor", "1") == "0"
        return self.value("ORPort") != "0" and not is_hidden

    @property
    def votes(self) -> bool:
        return self.value("V3AuthoritativeDirectory") == "1"

    @property
    def control(self) -> str:
        """A socket where it has one, since that also reaches it from another network namespace. Or else a port."""
        sockets, ports = (list(map(_without_flags, self.values(name))) for name in ("ControlSocket", "ControlPort"))
        sockets += [port.removeprefix("unix:") for port in ports if port.startswith("unix:")]
        on_loopback = (re.fullmatch(r"(?:127\.0\.0\.1:|localhost:|0\.0\.0\.0:)?(\d+)", port) for port in ports)
        offered = [*sockets, *(found[1] for found in on_loopback if found)]
        return next((control for control in offered if control not in ("", "0")), "")


@dataclass(frozen=True)
class ChutneyNetwork:
    folder: Path
    nodes: tuple[Node, ...]

    def config(self) -> Config:
        named = ([f"{n} {v}" for n, v in node.lines if n.lower() in _NETWORK_OPTIONS] for node in self.nodes)
        if not (authorities := next(filter(None, named), None)):
            raise InputError(f"No torrc in {self.folder} names a DirAuthority. Run `chutney configure` again.")
        scanner = ScannerConfig(
            # The relays share this machine's cores. Measured at once, or jointly, they would give way to each other.
            slots=1,
            joint_share=0,
            # Bytes on loopback cost nothing, and a torrc that sets a rate often leaves the burst as it is.
            max_burst=_TORS_DEFAULT_BURST,
            relay_controls=tuple(node.control for node in self.nodes if node.is_relay and node.control),
        )
        # Beside the nodes, so that a newly configured network starts with a new log.
        paths = PathsConfig(self.folder / "diprober")
        return Config(scanner, paths=paths, tor=TorConfig(("TestingTorNetwork 1", *authorities)))


def read_chutney(given: Path) -> ChutneyNetwork:
    """`given` is the nodes' folder, or one of the two above it."""
    for folder in (given, given / "nodes", given / "net" / "nodes"):
        if torrcs := sorted(folder.resolve().glob("[0-9]*/torrc")):
            return ChutneyNetwork(folder.resolve(), tuple(map(_read_node, torrcs)))
    raise InputError(f"{given} holds no NNN*/torrc. Give chutney's net/nodes folder, after `chutney configure`.")


def _without_flags(value: str) -> str:
    return value[1:-1] if value[:1] == '"' else value.partition(" ")[0]


def torrc_lines(torrc: Path) -> tuple[tuple[str, str], ...]:
    """Each option's name and value. A value in quotes keeps them."""
    lines = (_LINE.match(line) for line in read_document(torrc).split("\n"))
    return tuple((line[1], line[2] if line[2][:1] == '"' else " ".join(line[2].split())) for line in lines if line)


def _read_node(torrc: Path) -> Node:
    file = torrc.with_name("fingerprint")
    digits = "".join(read_document(file).split()[1:]).upper() if file.exists() else ""
    return Node(torrc.parent, torrc_lines(torrc), digits if re.fullmatch("[0-9A-F]{40}", digits) else "")
