"""Keys and torrc lines for the private network's authorities and relays."""

import random
import re
import socket
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

from estimator.errors import DiProberError
from prober.programs import find_program
from prober.tor_process import torrc_string, write_torrc
from sim.testnet.plan import Node

VOTING_INTERVAL = 10


@dataclass
class Host:
    """A node with its place on this machine."""

    node: Node
    folder: Path
    address: str
    or_port: int = field(default_factory=lambda: _free_port())
    dir_port: int = field(default_factory=lambda: _free_port())
    fingerprint: str = ""
    v3_identity: str = ""


_taken_ports: set[int] = set()


def _free_port() -> int:
    """Below the ephemeral range, where no outgoing connection can take it before tor does."""
    while True:
        port = random.SystemRandom().randrange(10000, 28000)
        with socket.socket() as trial:
            if port not in _taken_ports and trial.connect_ex(("127.0.0.1", port)) != 0:
                _taken_ports.add(port)
                return port


def make_keys(host: Host) -> None:
    command = write_torrc(host.folder, ["DisableNetwork 1", f"ORPort {host.address}:{host.or_port}"])
    _run([*command, "--quiet", "--list-fingerprint"])
    host.fingerprint = (host.folder / "fingerprint").read_text().split()[1]
    if host.node.role == "authority":
        keys = host.folder / "keys"
        names = {"-i": "authority_identity_key", "-s": "authority_signing_key", "-c": "authority_certificate"}
        files = [word for flag, name in names.items() for word in (flag, str(keys / name))]
        address = f"{host.address}:{host.dir_port}"
        _run(
            [
                find_program("tor-gencert"),
                "--create-identity-key",
                "--passphrase-fd",
                "0",
                "-a",
                address,
                *files,
            ]
        )
        host.v3_identity = re.findall(r"^fingerprint (\w+)", (keys / names["-c"]).read_text(), re.MULTILINE)[0]


def _run(command: list[str]) -> None:
    result = subprocess.run(command, input="\n", capture_output=True, text=True)
    if result.returncode:
        raise DiProberError(f"{Path(command[0]).name} could not make keys: {(result.stdout + result.stderr)[-400:]}")


def network_lines(hosts: list[Host]) -> list[str]:
    """What every tor needs to join this network and no other."""
    return [
        "TestingTorNetwork 1",
        *(
            f"DirAuthority {h.node.nickname} orport={h.or_port} no-v2 v3ident={h.v3_identity} "
            f"{h.address}:{h.dir_port} {h.fingerprint}"
            for h in hosts
            if h.node.role == "authority"
        ),
    ]


def relay_lines(host: Host, hosts: list[Host], bandwidth_file: Path, shaped: bool) -> list[str]:
    node = host.node
    lines = [
        *network_lines(hosts),
        f"Nickname {node.nickname}",
        "ContactInfo none",
        "SocksPort 0",
        f"ORPort {host.address}:{host.or_port} IPv4Only",
        f"Address {host.address}",
        f"OutboundBindAddress {host.address}",
        "AssumeReachable 1",
        "NumCPUs 1",
        "__DisablePredictedCircuits 1",
        # No name server, so that nothing is ever asked of the machine's own.
        f"ServerDNSResolvConfFile {torrc_string(bandwidth_file.with_name('resolv.conf'))}",
        "ServerDNSDetectHijacking 0",
        "ServerDNSTestAddresses",
        f"ExitRelay {int(node.exits)}",
        "ExitPolicy accept 127.0.0.0/8:*, reject *:*" if node.exits else "ExitPolicy reject *:*",
    ]
    if node.role == "authority":
        lines += _authority_lines(host, hosts, bandwidth_file)
    else:
        lines += ["DirCache 0"]  # Serving the directory would take from the capacity that is being measured.
    if node.link_rate and not shaped:
        lines += [f"{option} {round(node.link_rate)} bytes" for option in ("BandwidthRate", "BandwidthBurst")]
    return lines


def _authority_lines(host: Host, hosts: list[Host], bandwidth_file: Path) -> list[str]:
    return [
        f"DirPort {host.address}:{host.dir_port}",
        "AuthoritativeDirectory 1",
        "V3AuthoritativeDirectory 1",
        f"V3BandwidthsFile {torrc_string(bandwidth_file)}",
        f"V3AuthVotingInterval {VOTING_INTERVAL}",
        f"TestingV3AuthInitialVotingInterval {VOTING_INTERVAL}",
        *(
            f"{prefix}{delay} 2"
            for prefix in ("V3Auth", "TestingV3AuthInitial")
            for delay in ("VoteDelay", "DistDelay")
        ),
        "V3AuthNIntervalsValid 30",
        # Diffs against every earlier consensus would soon take a good part of a core.
        "MaxConsensusAgeForDiffs 1 seconds",
        "TestingDirAuthVoteGuard " + ",".join(h.fingerprint for h in hosts if h.node.role == "guard"),
        "TestingDirAuthVoteExit " + ",".join(h.fingerprint for h in hosts if h.node.exits),
        "TestingDirAuthVoteGuardIsStrict 1",
        "TestingDirAuthVoteExitIsStrict 1",
        "AuthDirFastGuarantee 1 KB",
        # Unshaped helpers stay unmeasured; with any real weight they would draw the clients off the targets.
        "ConsensusParams maxunmeasuredbw=1 cc_alg=2 bwscanner_cc=1",
    ]
