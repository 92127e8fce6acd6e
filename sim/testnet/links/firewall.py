"""The rule that relay operators share: one connection from an address. Here it holds for the scanner's, host 0."""

from collections.abc import Iterable

import numpy as np

from estimator.arrays import Array, Ints
from sim.compiling import compiled

_TCP, _FIN, _SYN, _RST = 6, 1, 2, 4
# For each port: whether it is guarded, the port of the scanner's open connection to it, and the SYNs dropped.
_GUARDED, _HOLDER, _REFUSED = range(3)


class Firewall:
    """A port stands for its relay, since no two have the same."""

    def __init__(self) -> None:
        self.ports: Ints = np.zeros((2**16, 3), np.int64)

    def guard(self, ports: Iterable[int]) -> None:
        self.ports[list(ports), _GUARDED] = 1

    @property
    def refused(self) -> int:
        """How often the scanner tried to open a second connection."""
        return int(self.ports[:, _REFUSED].sum())


@compiled
def admits(ports: Ints, packet: Array, source: int, destination: int) -> bool:
    """Follows the scanner's connections through an IPv4 packet between these two hosts."""
    if (source and destination) or packet[9] != _TCP:
        return True
    tcp = packet[4 * (packet[0] & 15) :]
    sender, receiver = 256 * np.int64(tcp[0]) + tcp[1], 256 * np.int64(tcp[2]) + tcp[3]
    port, own_port = (ports[sender], receiver) if source else (ports[receiver], sender)
    if tcp[13] & (_FIN | _RST) and port[_HOLDER] == own_port:
        port[_HOLDER] = 0
    elif tcp[13] & _SYN and not source and port[_GUARDED]:
        if port[_HOLDER] and port[_HOLDER] != own_port:
            port[_REFUSED] += 1
            return False
        port[_HOLDER] = own_port
    return True
