"""Carries packets between tun devices, holds each for the delay between its two hosts, and loses some.

The kernel's netem would do, but many kernels lack it. Packets wait on a wheel with a slot for each millisecond.
"""

import select
import threading
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import types

from estimator.arrays import Array, Floats, Ints
from sim.compiling import compiled
from sim.testnet.links.firewall import Firewall, admits

_SLOTS = 1024
_PACKET_BYTES = 1536
_PACKETS = 2**16
_READS_IN_A_ROW = 256
_LATE_MILLISECONDS = 10
_HOST_BYTE = 18  # The third byte of an IPv4 header's destination address.
_NONE = -1
_POLL_ENTRY = np.dtype([("fd", np.int32), ("events", np.int16), ("revents", np.int16)])
_CARRIED, _LATE, _DROPPED, _LOST = range(4)

# Called by name from compiled code, which therefore needs neither the GIL nor a C compiler.
_read = types.ExternalFunction("read", types.intp(types.intc, types.uintp, types.uintp))
_write = types.ExternalFunction("write", types.intp(types.intc, types.uintp, types.uintp))
_poll = types.ExternalFunction("poll", types.intc(types.uintp, types.ulong, types.intc))
_usleep = types.ExternalFunction("usleep", types.intc(types.uintc))
_clock_gettime = types.ExternalFunction("clock_gettime", types.intc(types.intc, types.uintp))
_MONOTONIC, _READABLE = time.CLOCK_MONOTONIC, select.POLLIN


class Counts(NamedTuple):
    carried: int
    late: int
    """Packets that left over 10 ms late, because the machine was busy."""
    dropped: int
    """Packets for which there was no room."""
    lost: int = 0
    """On purpose."""

    @property
    def troubled_share(self) -> float:
        return (self.late + self.dropped) / max(self.carried + self.dropped, 1)


class DelayLine:
    """`devices[n]` is the non-blocking descriptor of the host whose address has n as its third byte."""

    def __init__(self, devices: Sequence[int], round_trips: Floats, loss: float = 0.0, seed: int = 0) -> None:
        polled = np.array([(device, _READABLE, 0) for device in devices], _POLL_ENTRY)
        delays = np.clip(np.round(500 * round_trips), 0, _SLOTS - 2).astype(np.int64)
        self._counts, self._running = np.zeros(4, np.int64), np.zeros(1, np.bool_)
        self.firewall, self.sent = Firewall(), np.zeros(len(devices), np.int64)
        """The bytes that each host has sent."""
        rules = _Rules(delays, loss, self.firewall.ports, self.sent)
        arguments = polled, rules, self._counts, self._running, seed % 2**32
        _carry(*arguments)  # Compiles, so that the first packets need not wait for that.
        self._running[0] = True
        self._thread = threading.Thread(target=_carry, args=arguments, name="delay-line", daemon=True)
        self._thread.start()

    def counts(self) -> Counts:
        return Counts(*self._counts.tolist())

    def stop(self) -> None:
        self._running[0] = False
        self._thread.join()


class _Rules(NamedTuple):
    delays: Ints
    loss: float
    ports: Ints
    sent: Ints


class _Wheel(NamedTuple):
    packets: Array
    sizes: Ints
    following: Ints
    """Links the packets of one slot, and also the free ones."""
    heads: Ints
    tails: Ints


@compiled
def _carry(polled: Array, rules: _Rules, counts: Ints, running: Array, seed: int) -> None:
    np.random.seed(seed)  # Numba keeps this state for each thread.
    packets, sizes = np.empty((_PACKETS, _PACKET_BYTES), np.uint8), np.zeros(_PACKETS, np.int64)
    wheel = _Wheel(packets, sizes, np.arange(1, _PACKETS + 1), np.full(_SLOTS, _NONE), np.full(_SLOTS, _NONE))
    clock, free, released = np.zeros(2, np.intp), 0, 0
    while running[0]:
        _clock_gettime(_MONOTONIC, clock.ctypes.data)
        now = clock[0] * 1000 + clock[1] // 1_000_000
        for due in range(released + 1, min(now, released + _SLOTS) + 1):
            free = _release(wheel, free, due % _SLOTS, now - due > _LATE_MILLISECONDS, polled, counts)
        released = now
        # Sleeping even while packets arrive gathers them into batches, which saves CPU.
        _usleep(1000)
        _poll(polled.ctypes.data, len(polled), 0)
        for source in range(len(polled)):
            if polled[source].revents:
                free = _admit(wheel, free, polled[source].fd, now + 1, source, rules, counts)


@compiled
def _release(wheel: _Wheel, free: int, slot: int, is_late: bool, polled: Array, counts: Ints) -> int:
    """Send a slot's packets on. Returns the first free packet."""
    while wheel.heads[slot] != _NONE:
        packet = wheel.heads[slot]
        _write(polled[wheel.packets[packet, _HOST_BYTE]].fd, wheel.packets[packet].ctypes.data, wheel.sizes[packet])
        wheel.heads[slot] = wheel.following[packet]
        wheel.following[packet] = free
        free = packet
        counts[_CARRIED] += 1
        counts[_LATE] += is_late
    return free


@compiled
def _admit(wheel: _Wheel, free: int, device: int, now: int, source: int, rules: _Rules, counts: Ints) -> int:
    """Put what a host has sent on the wheel. Returns the first free packet; the last stays free, to read into."""
    delays = rules.delays[source]
    for _ in range(_READS_IN_A_ROW):
        packet = free
        wheel.sizes[packet] = _read(device, wheel.packets[packet].ctypes.data, _PACKET_BYTES)
        if wheel.sizes[packet] <= 0:
            break
        host = wheel.packets[packet, _HOST_BYTE]
        if wheel.packets[packet, 0] >> 4 != 4 or host >= len(delays):  # Such as IPv6's router solicitations.
            continue
        rules.sent[source] += wheel.sizes[packet]
        if not admits(rules.ports, wheel.packets[packet], source, host):
            continue
        if np.random.random() < rules.loss:
            counts[_LOST] += 1
            continue
        if wheel.following[packet] == _PACKETS:
            counts[_DROPPED] += 1
            continue
        free, slot = wheel.following[packet], (now + delays[host]) % _SLOTS
        if wheel.heads[slot] == _NONE:
            wheel.heads[slot] = packet
        else:
            wheel.following[wheel.tails[slot]] = packet
        wheel.tails[slot], wheel.following[packet] = packet, _NONE
    return free
