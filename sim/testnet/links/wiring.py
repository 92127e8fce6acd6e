"""Gives each host a network namespace and a tun device, and joins the devices with the delay line.

tor ignores OutboundBindAddress towards loopback addresses, so in one shared namespace every connection would come
from 127.0.0.1, and a packet would not tell which two hosts it is between.
"""

import contextlib
import fcntl
import os
import struct
from collections.abc import Iterator, Sequence

from estimator.arrays import Floats
from estimator.errors import NotAllowedError
from sim.testnet.links import namespace
from sim.testnet.links.delay_line import DelayLine
from sim.testnet.links.namespace import Site
from sim.testnet.links.shaping import MTU

DEVICE = "wire"
TUN = "/dev/net/tun"
_HOSTS = "127.1.0.0/16"
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


def wired_address(number: int) -> str:
    return f"127.1.{number}.1"


def check_tun() -> None:
    """Raises NotAllowedError where the system forbids a tun device."""
    os.close(_open_tun())


@contextlib.contextmanager
def wired(sites: Sequence[Site], round_trips: Floats, loss: float, seed: int) -> Iterator[DelayLine]:
    """Site n must have `wired_address(n)`. The first stays in our own namespace, and the others get new ones."""
    with contextlib.ExitStack() as stack:
        devices = []
        for number, site in enumerate(sites):
            if number:
                stack.enter_context(site.set_apart())
            with site.entered():
                devices.append(_open_tun())
                stack.callback(os.close, devices[-1])  # That removes the device and its route.
                _configure(site.address)
        line = DelayLine(devices, round_trips, loss, seed)
        stack.callback(line.stop)
        yield line


def _open_tun() -> int:
    device = None
    try:
        device = os.open(TUN, os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", DEVICE.encode(), _IFF_TUN | _IFF_NO_PI))
    except OSError as error:
        if device is not None:
            os.close(device)
        raise NotAllowedError(
            f"These conditions need a tun device, and this system gives none ({TUN}: {error.strerror}). As root, run "
            f"`modprobe tun; chmod 666 {TUN}`; start a container with `--device {TUN}`. Or use --conditions ideal."
        ) from None
    return device


def _configure(address: str) -> None:
    try:
        with open(f"/proc/sys/net/ipv4/conf/{DEVICE}/route_localnet", "w") as setting:
            setting.write("1")
    except OSError as error:
        raise NotAllowedError(
            f"These conditions must route loopback addresses over a tun device ({error.filename}: {error.strerror}). "
            "Start a container with `--security-opt systempaths=unconfined`. Or use --conditions ideal."
        ) from None
    # The route overrides loopback's wider one, and sets CUBIC where a namespace may not change the system's default.
    namespace.batch(
        "ip",
        [
            "link set lo up",
            f"link set {DEVICE} up mtu {MTU} gso_max_segs 1 txqueuelen 10000",
            f"address add {address}/32 dev {DEVICE} scope global",
            f"route add {_HOSTS} dev {DEVICE} src {address} congctl cubic table local",
        ],
    )
