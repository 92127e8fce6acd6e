"""Users who download in bursts, through tor clients that choose their own paths from the consensus."""

import asyncio
import contextlib
import itertools
import math
import random
import socket
import struct
import threading
from collections.abc import Sequence
from statistics import NormalDist

from sim.testnet.links.namespace import Site

USERS = 120
"""The mean number of visits at any time."""
VISIT_SECONDS = 30.0
_PATIENCE = 3 * VISIT_SECONDS
# Lognormal objects, of which 77% are under 16 KiB and 8% hold 80% of the bytes, as PrivCount (CCS 2018) found for
# Tor's streams. The longest are cut short, since this network is a tenth as fast as the public one.
_MEDIAN_BYTES, _SPREAD, _LARGEST_BYTES = 3200, 2.25, 4e6
_REQUEST = struct.Struct("!Qdd")
_SOCKS4_REQUEST, _SOCKS4_GRANTED = struct.Struct("!BBH4s"), b"\x00\x5a"
_CHUNK = bytes(2**16)


def _mean_object_bytes() -> float:
    cut, normal = math.log(_LARGEST_BYTES / _MEDIAN_BYTES) / _SPREAD, NormalDist()
    return _MEDIAN_BYTES * math.exp(_SPREAD**2 / 2) * normal.cdf(cut - _SPREAD) + _LARGEST_BYTES * normal.cdf(-cut)


def draw_bursts(seed: int, rate: float, seconds: float) -> list[tuple[float, int]]:
    """The start and the size of each object in a visit, which average `rate` bytes/s."""
    rng, objects_a_second, bursts = random.Random(seed), rate / _mean_object_bytes(), []
    start = rng.expovariate(objects_a_second)
    while start < seconds:
        bursts.append((start, round(min(_MEDIAN_BYTES * rng.lognormvariate(0, _SPREAD), _LARGEST_BYTES))))
        start += rng.expovariate(objects_a_second)
    return bursts


class Users:
    """Visits arrive at random, each on a new circuit, and ask for `traffic` bytes/s between them."""

    def __init__(self, proxies: Sequence[tuple[Site, int]], server: Site, traffic: float, seed: int) -> None:
        self.received = 0
        self._proxies, self._rate, self._rng = proxies, traffic / USERS, random.Random(seed)
        with server.entered():
            self._listener = socket.create_server((server.address, 0), backlog=USERS)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()), name="users", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()

    async def _run(self) -> None:
        server = await asyncio.start_server(_send_bursts, sock=self._listener)
        visits: set[asyncio.Task[None]] = set()
        due = asyncio.get_running_loop().time()
        for number in itertools.count():
            # The first ones stand for the visits that would be under way already.
            seconds = VISIT_SECONDS * (self._rng.random() if number < USERS else 1)
            visits.add(visit := asyncio.create_task(self._visit(number, self._rng.getrandbits(64), seconds)))
            visit.add_done_callback(visits.discard)
            due += 0 if number < USERS else self._rng.expovariate(USERS / VISIT_SECONDS)
            await asyncio.sleep(due - asyncio.get_running_loop().time())
            if self._stopping.is_set():
                break
        server.close()

    async def _visit(self, number: int, seed: int, seconds: float) -> None:
        site, port = self._proxies[number % len(self._proxies)]
        address, server_port = self._listener.getsockname()
        loop = asyncio.get_running_loop()
        with site.entered():
            stream = socket.socket()
        stream.setblocking(False)
        with stream, contextlib.suppress(OSError):  # A user whose visit fails, or takes too long, leaves.
            async with asyncio.timeout(_PATIENCE):
                await loop.sock_connect(stream, ("127.0.0.1", port))
                # tor never puts streams with different SOCKS names on one circuit.
                request = _SOCKS4_REQUEST.pack(4, 1, server_port, socket.inet_aton(address))
                await loop.sock_sendall(stream, request + b"visit%d\0" % number)
                if (await loop.sock_recv(stream, _SOCKS4_REQUEST.size)).startswith(_SOCKS4_GRANTED):
                    await loop.sock_sendall(stream, _REQUEST.pack(seed, self._rate, seconds))
                    while data := await loop.sock_recv(stream, len(_CHUNK)):
                        self.received += len(data)


async def _send_bursts(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """The server keeps the schedule, so that the load does not depend on the round trips."""
    clock = asyncio.get_running_loop().time
    try:
        seed, rate, seconds = _REQUEST.unpack(await reader.readexactly(_REQUEST.size))
        opened = clock()
        for start, size in draw_bursts(seed, rate, seconds):
            await asyncio.sleep(opened + start - clock())
            for sent in range(0, size, len(_CHUNK)):
                writer.write(_CHUNK[: size - sent])
                await writer.drain()
        writer.close()
        await writer.wait_closed()
    except (OSError, EOFError, asyncio.CancelledError):
        writer.transport.abort()  # Closing would wait for unsent bytes, and so outlive the loop.
