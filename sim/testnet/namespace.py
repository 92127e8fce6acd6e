"""A network namespace of our own, with the kernel shaping each relay's outgoing traffic. Needs no root."""

import ctypes
import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

from estimator.errors import DiProberError
from prober.programs import find_program

_CLONE_NEWUSER, _CLONE_NEWNET = 0x10000000, 0x40000000
_QUEUE_SECONDS = 0.05
_MTU = 1500
_entered = False


def is_isolated() -> bool:
    return _entered


def isolate() -> bool:
    """Move this process into a new namespace with only loopback; False where the system forbids it.

    The kernel refuses a process that has threads, so call this before importing NumPy.
    """
    if _entered:
        return True
    if sys.platform != "linux" or os.environ.get("DIPROBER_NO_NAMESPACE"):
        return False
    # Some systems allow the namespace but nothing in it, and there is no way back out. So a child tries first.
    trial = subprocess.run([sys.executable, "-m", __name__], capture_output=True)
    return trial.returncode == 0 and _enter()


def _enter() -> bool:
    global _entered
    user, group = os.geteuid(), os.getegid()
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.unshare(_CLONE_NEWNET) != 0:
        if libc.unshare(_CLONE_NEWUSER | _CLONE_NEWNET) != 0:
            return False
        for name, text in (("setgroups", "deny"), ("uid_map", f"0 {user} 1"), ("gid_map", f"0 {group} 1")):
            Path("/proc/self", name).write_text(text)
    # Loopback's usual 64 kB packets would be too coarse to shape.
    _batch("ip", [f"link set lo up mtu {_MTU} gso_max_segs 1"])
    _entered = True
    return True


def shape(link_rates: Mapping[str, float]) -> None:
    """Limit what each source address sends, in bytes/s on the wire. Other traffic is not touched."""
    if not _entered:
        raise DiProberError("Traffic is only ever shaped inside DiProber's own network namespace.")
    subprocess.run([find_program("tc"), "qdisc", "del", "dev", "lo", "root"], capture_output=True)
    commands = ["qdisc add dev lo root handle 1: htb direct_qlen 100000"]
    for number, (address, rate) in enumerate(link_rates.items(), 2):
        burst = max(round(rate * 0.01), 2 * _MTU)  # Enough to make up for a late timer.
        commands += [
            f"class add dev lo parent 1: classid 1:{number:x} htb rate {round(8 * rate)}bit "
            f"burst {burst} cburst {burst} quantum {_MTU + 14}",
            f"qdisc add dev lo parent 1:{number:x} bfifo limit {max(round(rate * _QUEUE_SECONDS), 10 * _MTU)}",
            f"filter add dev lo parent 1: protocol ip prio 1 u32 match ip src {address}/32 flowid 1:{number:x}",
        ]
    _batch("tc", commands)


def _batch(program: str, commands: list[str]) -> None:
    result = subprocess.run(
        [find_program(program), "-batch", "-"],
        input="\n".join([*commands, ""]),
        capture_output=True,
        text=True,
    )
    if result.returncode:
        raise DiProberError(f"{program} failed: {result.stderr.strip()}. Set DIPROBER_NO_NAMESPACE=1 to do without it.")


if __name__ == "__main__":
    if not _enter():
        sys.exit(1)
    shape({"127.0.1.1": 1e6})
