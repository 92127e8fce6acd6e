"""Small inputs that several test files use."""

import base64
import os
import time
from pathlib import Path

import pytest

from estimator.dirspec.consensus import parse_consensus
from estimator.files.times import format_time
from estimator.log.record import Record
from prober.tor.descriptors import Descriptor
from prober.tor.directory import Network
from sim.flow.scenario import build_scenario, read_scenario_keys
from sim.testnet.links.namespace import is_isolated
from sim.testnet.links.wiring import TUN

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests" / "fixtures"
WEIGHTS = "Wgg=6000 Wgd=0 Wmg=4000 Wmd=0 Wme=0 Wmm=10000 Wed=10000 Wee=10000"

needs_tun = pytest.mark.skipif(
    not is_isolated() or not os.access(TUN, os.W_OK), reason=f"needs a network namespace and {TUN}"
)


def fingerprint(number):
    return f"{number * 0x9E3779B97F4A7C15F39CC0605CEDC8341082276B % 16**40:040X}"


def pair(number, rate=1e6, at=None, **fields):
    at = time.time() if at is None else at
    defaults = {"m1": rate, "m2": rate / 2, "epoch": int(at // 3600 * 3600), "p_middle": 0.01}
    return Record.about(fingerprint(number), at, **defaults | fields)


def failure(number, cause="circuit", at=None, **fields):
    return pair(number, at=at, type="failure", cause=cause, m1=None, m2=None, **fields)


def current_consensus(relays, **options):
    return consensus_text(relays, int(time.time()), **options)


def consensus_text(relays, start=1767225600, params="", authority="A" * 40):
    """`relays` holds (flags, weight in kB/s), or those and the protocols; they are numbered from 1."""
    times = [format_time(start + offset).replace("T", " ") for offset in (0, 3600, 10800)]
    lines = ["network-status-version 3", f"valid-after {times[0]}", f"fresh-until {times[1]}"]
    lines += [f"valid-until {times[2]}", f"params {params}", f"dir-source one {authority} 127.0.0.1 127.0.0.1 1 2"]
    for number, (flags, weight, *protocols) in enumerate(relays, 1):
        identity = base64.b64encode(bytes.fromhex(fingerprint(number))).decode().rstrip("=")
        lines += [f"r relay{number} {identity} {identity} {times[0]} 127.0.0.1 9001 0", f"s Running Valid {flags}"]
        lines += [f"pr {protocols[0] if protocols else 'FlowCtrl=1-2'}", f"w Bandwidth={weight}"]
    return "\n".join([*lines, "directory-footer", f"bandwidth-weights {WEIGHTS}", ""])


def network_of(relays, descriptors=None, params=""):
    consensus = parse_consensus(consensus_text(relays, params=params), "test")
    plain = {
        relay.fingerprint: Descriptor(policy=("accept *:*" if "Exit" in relay.flags else "reject *:*",))
        for relay in consensus.relays
    }
    return Network(consensus, plain | {fingerprint(n): d for n, d in (descriptors or {}).items()})


def extra_info(number, end, written, read=None):
    """A descriptor whose histories have these bytes/s, a day for each."""
    lines = ["@type extra-info 1.0", f"extra-info relay{number} {fingerprint(number)}"]
    for kind, rates in (("write", written), ("read", read or written), ("dirreq-write", [7])):
        counts = ",".join(str(round(86400 * rate)) for rate in rates)
        lines.append(f"{kind}-history {format_time(end).replace('T', ' ')} (86400 s) {counts}")
    return "\n".join([*lines, "router-signature", ""])


def bandwidth_text(values, software="sbws", at=1767225600):
    """`values` has each relay's bw by its number."""
    lines = [f"node_id=${fingerprint(number)} bw={bw} nick=relay{number}" for number, bw in values.items()]
    return "\n".join([str(at), "version=1.4.0", f"software={software}", "=====", *lines, ""])


def vote_text(authority, measured, relays):
    """Odd relays are guards and even ones exits. Each claims 9999 kB/s."""
    weights = [f"9999 Measured={measured[n]}" if n in measured else 9999 for n in range(1, relays + 1)]
    text = consensus_text([("Fast Exit" if n % 2 else "Fast Guard", weight) for n, weight in enumerate(weights)])
    text = text.replace(
        "dir-source one", f"bandwidth-file-headers timestamp=1767225000 software=sbws\ndir-source {authority}"
    )
    text = text.replace("\nvalid-after", "\nvote-status vote\nvalid-after")
    return text.partition("bandwidth-weights")[0] + "directory-signature AA BB\n"


def read_scenario(path):
    return build_scenario(read_scenario_keys(path))
