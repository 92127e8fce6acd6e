"""Keys and torrc lines for the private network's authorities, relays and users."""

import random
import re
import socket
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

from estimator.errors import DiProberError
from prober.tor.process import torrc_string, write_torrc
from prober.tor.programs import find_program
from sim.testnet.conditions import Conditions
from sim.testnet.plan import BUCKET_YIELD, LIVE_QUEUE_CELLS, WINDOW_CELLS, Node

VOTING_INTERVAL = 10


@dataclass
class Host:
    """A node with its place on this machine."""

    node: Node
    folder: Path
    address: str
    or_port: int = field(default_factory=lambda: free_port())
    dir_port: int = field(default_factory=lambda: free_port())
    fingerprint: str = ""
    v3_identity: str = ""


_taken_ports: set[int] = set()


def free_port() -> int:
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


def user_lines(hosts: list[Host], socks_port: int) -> list[str]:
    """A client that chooses its own paths, over the targets alone."""
    return [
        *network_lines(hosts),
        f"SocksPort 127.0.0.1:{socks_port}",
        "ExcludeNodes " + ",".join(host.fingerprint for host in hosts if not host.node.is_target),
        # A few clients stand for many users, so each circuit draws its own guard.
        "UseEntryGuards 0",
        "ConfluxEnabled 0",
        "LearnCircuitBuildTimeout 0",
        "MaxCircuitDirtiness 10",
        # They would otherwise stay with one consensus for minutes.
        "FetchDirInfoEarly 1",
        "FetchDirInfoExtraEarly 1",
    ]


def relay_lines(
    host: Host, hosts: list[Host], bandwidth_file: Path, shaped: bool, conditions: Conditions = Conditions.IDEAL
) -> list[str]:
    node = host.node
    # tor clients judge an exit by its ports alone. These users exist only in a namespace, which has no way out.
    reach = "accept *:*" if Conditions.BURSTY_USERS in conditions else "accept 127.0.0.0/8:*, reject *:*"
    lines = [
        *network_lines(hosts),
        f"Nickname {node.nickname}",
        "ContactInfo none",
        "SocksPort 0",
        f"ORPort {host.address}:{host.or_port} IPv4Only",
        f"Address {host.address}",
        "AssumeReachable 1",
        "NumCPUs 1",
        "__DisablePredictedCircuits 1",
        # No name server, so that nothing is ever asked of the machine's own.
        f"ServerDNSResolvConfFile {torrc_string(bandwidth_file.with_name('resolv.conf'))}",
        "ServerDNSDetectHijacking 0",
        "ServerDNSTestAddresses",
        f"ExitRelay {int(node.exits)}",
        f"ExitPolicy {reach}" if node.exits else "ExitPolicy reject *:*",
    ]
    if node.role == "authority":
        lines += _authority_lines(host, hosts, bandwidth_file, conditions)
    else:
        lines += ["DirCache 0"]  # Serving the directory would take from the capacity that is being measured.
    if node.link_rate and not shaped:
        limit = round(node.capacity / BUCKET_YIELD)
        lines += [f"{option} {limit} bytes" for option in ("BandwidthRate", "BandwidthBurst")]
    if node.rate_limit:  # A connection that the relay has just used as a client escapes the Relay* limits.
        for prefix in ("Relay", ""):
            lines += [
                f"{prefix}BandwidthRate {node.rate_limit:.0f}",
                f"{prefix}BandwidthBurst {2 * node.rate_limit:.0f}",
            ]
    return lines


def _authority_lines(host: Host, hosts: list[Host], bandwidth_file: Path, conditions: Conditions) -> list[str]:
    window = f" cc_cwnd_max={WINDOW_CELLS}" if Conditions.WINDOWS in conditions else ""
    if Conditions.FULL_SPEED in conditions:
        window = f" circ_max_cell_queue_size={LIVE_QUEUE_CELLS}"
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
        f"ConsensusParams maxunmeasuredbw=1 cc_alg=2 bwscanner_cc=1{window}",
    ]
