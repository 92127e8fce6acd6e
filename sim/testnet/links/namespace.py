"""Network namespaces of our own, in which the kernel shapes each relay's outgoing traffic. Needs no root."""

import contextlib
import ctypes
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from estimator.errors import DiProberError
from prober.tor.programs import find_program
from sim.testnet.links.shaping import MTU, shaping_commands

_CLONE_NEWUSER, _CLONE_NEWNET = 0x10000000, 0x40000000
_THREADS_NAMESPACE = "/proc/thread-self/ns/net"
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
    if _libc().unshare(_CLONE_NEWNET) != 0:
        if _libc().unshare(_CLONE_NEWUSER | _CLONE_NEWNET) != 0:
            return False
        for name, text in (("setgroups", "deny"), ("uid_map", f"0 {user} 1"), ("gid_map", f"0 {group} 1")):
            Path("/proc/self", name).write_text(text)
    _entered = True
    # Loopback's usual 64 kB packets would be too coarse to shape.
    batch("ip", [f"link set lo up mtu {MTU} gso_max_segs 1"])
    return True


def shape(link_rates: Mapping[str, float], device: str = "lo", favoured: str | None = None) -> None:
    """Limit what each source address sends, in bytes/s on the wire. Other traffic is not touched.

    Packets to the address `favoured` go before all others.
    """
    _refuse_the_hosts_network()
    subprocess.run([find_program("tc"), "qdisc", "del", "dev", device, "root"], capture_output=True)
    batch("tc", shaping_commands(link_rates, device, favoured))


@dataclass
class Site:
    """A machine on the private network. It shares our namespace, unless it is set apart."""

    address: str
    _namespace: int | None = None

    @contextlib.contextmanager
    def set_apart(self) -> Iterator[None]:
        """Give the site an empty namespace of its own, for the length of a with block."""
        with _returning():
            _checked(_libc().unshare(_CLONE_NEWNET))
            self._namespace = os.open(_THREADS_NAMESPACE, os.O_RDONLY)
        try:
            yield
        finally:
            os.close(self._namespace)
            self._namespace = None

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """The sockets and processes that this thread makes in the with block belong to the site."""
        if self._namespace is None:
            yield
            return
        with _returning():
            _checked(_libc().setns(self._namespace, _CLONE_NEWNET))
            yield


@contextlib.contextmanager
def _returning() -> Iterator[None]:
    with open(_THREADS_NAMESPACE, "rb", buffering=0) as home:
        try:
            yield
        finally:
            _checked(_libc().setns(home.fileno(), _CLONE_NEWNET))


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> None:
    if result:
        raise DiProberError(
            f"A host got no network namespace: {os.strerror(ctypes.get_errno())}. "
            "Raise the sysctl user.max_net_namespaces, or use --conditions ideal."
        )


def batch(program: str, commands: list[str]) -> None:
    """Run commands of ip or tc."""
    _refuse_the_hosts_network()
    result = subprocess.run(
        [find_program(program), "-batch", "-"],
        input="\n".join([*commands, ""]),
        capture_output=True,
        text=True,
    )
    if result.returncode:
        raise DiProberError(f"{program} failed: {result.stderr.strip()}. Set DIPROBER_NO_NAMESPACE=1 to do without it.")


def _refuse_the_hosts_network() -> None:
    if not _entered:
        raise DiProberError("Links and routes are only ever changed inside DiProber's own network namespace.")


if __name__ == "__main__":
    if not _enter():
        sys.exit(1)
    shape({"127.0.1.1": 1e6})
