"""Stands in for tor well enough to measure through, so that `diprober scan` can be tested as a user runs it.

It builds every circuit at once, and forwards each stream to a destination on loopback. The second hop is taken to be
the target, which holds with `two_hops = false`. The file that WORLD names is read again for each stream, and has:

    relays     how many there are; every third is an exit
    rate       each relay's bytes/s, and its weight
    bunch      the bytes that are handed over at once
    flags      further flags, by a relay's number
    refused    the numbers of the relays whose descriptors a client other than the first refuses

Exits connect from EXITS_ADDRESS, so that a destination can treat them differently from a direct download.
"""

import base64
import contextlib
import itertools
import json
import mmap
import os
import queue
import socket
import sys
import threading
import time
from pathlib import Path

EXITS_ADDRESS = "127.0.0.2"


def world():
    return json.loads(Path(os.environ["WORLD"]).read_text())


def number_of(fingerprint):
    return int(fingerprint[-4:], 16)


def fingerprint_of(number):
    return f"{number * 0x9E3779B1 % 16**8:08X}{number:032X}"


def is_exit(number):
    return number % 3 == 0


def consensus():
    found = world()
    now, later = (time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(time.time() + ahead)) for ahead in (0, 3600))
    lines = ["network-status-version 3", f"valid-after {now}", f"fresh-until {later}", f"valid-until {later}"]
    for number in range(1, found["relays"] + 1):
        identity = base64.b64encode(bytes.fromhex(fingerprint_of(number))).decode().rstrip("=")
        flags = f"{'Exit' if is_exit(number) else 'Guard'} {found.get('flags', {}).get(str(number), '')}"
        lines += [f"r relay{number} {identity} {identity} {now} 127.1.0.{number} 9001 0"]
        lines += [f"s Fast Running Valid {flags}", f"w Bandwidth={found['rate'] / 1000:.0f}"]
    return "\n".join([*lines, "directory-footer", "bandwidth-weights Wgg=1"])


class Links:
    """When each relay's link is next free. All of the scanner's clients share that through a file."""

    def __init__(self):
        descriptor = os.open(os.environ["WORLD"] + ".links", os.O_RDWR | os.O_CREAT)
        os.ftruncate(descriptor, mmap.PAGESIZE)
        self._free_at = memoryview(mmap.mmap(descriptor, 0)).cast("d")

    def send(self, relay, seconds):
        # A late thread catches up a little, so that a busy machine does not lower the rate.
        self._free_at[relay] = done = max(self._free_at[relay], time.monotonic() - 0.1) + seconds
        time.sleep(max(done - time.monotonic(), 0))


class Tor:
    def __init__(self, control, is_first):
        self._control, self._is_first, self._lock = control, is_first, threading.Lock()
        self._socks, self._links = socket.create_server(("127.0.0.1", 0), backlog=512), Links()
        self._numbers, self._circuits, self._attachments = itertools.count(1), {}, {}

    def run(self):
        threading.Thread(target=self._accept, daemon=True).start()
        commands = self._control.makefile("r")
        for line in commands:
            verb, _, rest = line.strip().partition(" ")
            if verb.startswith("+"):
                rest = " ".join(itertools.takewhile(lambda part: part != ".", map(str.strip, commands)))
            self._say(self._answer(verb, rest))

    def _say(self, text):
        with self._lock:
            self._control.sendall((text + "\n").replace("\n", "\r\n").encode())

    def _answer(self, verb, rest):
        if verb == "PROTOCOLINFO":
            return '250-PROTOCOLINFO 1\n250-AUTH METHODS=NULL\n250-VERSION Tor="0.4.9.11"\n250 OK'
        if verb == "GETINFO":
            return self._info(rest)
        if verb == "GETCONF":
            return f"250 {rest}"
        if verb == "EXTENDCIRCUIT":
            return self._extend(rest.split()[1])
        if verb == "+POSTDESCRIPTOR" and number_of(rest.split()[1]) in world().get("refused", ()):
            return "554 Couldn't parse router descriptor."
        if verb == "ATTACHSTREAM":
            stream, circuit = rest.split()
            self._attachments[stream].put(circuit)
        if verb == "CLOSECIRCUIT":
            self._circuits.pop(rest, None)
        return "250 OK"

    def _info(self, key):
        if key.endswith("/consensus"):
            return f"250+{key}=\n{consensus()}\n.\n250 OK"
        if key.startswith("desc/id/"):
            policy = "accept" if is_exit(number_of(key)) else "reject"
            return f"250+{key}=\nfingerprint {key[-40:]}\n{policy} *:*\n.\n250 OK"
        answers = {"version": "0.4.9.11", "net/listeners/socks": f'"127.0.0.1:{self._socks.getsockname()[1]}"'}
        return f"250-{key}={answers[key]}\n250 OK" if key in answers else "552 Unrecognized key"

    def _extend(self, path):
        for hop in path.split(","):
            if not self._is_first and number_of(hop) in world().get("refused", ()):
                return f'552 No such router "{hop}"'
        circuit = str(next(self._numbers))
        self._circuits[circuit] = [number_of(hop) for hop in path.split(",")]
        return f"250 EXTENDED {circuit}\n650 CIRC {circuit} BUILT {path}"

    def _accept(self):
        while True:
            threading.Thread(target=self._serve, args=[self._socks.accept()[0]], daemon=True).start()

    def _serve(self, client):
        with contextlib.suppress(OSError, KeyError, IndexError, queue.Empty), client, socket.socket() as server:
            username, port = _socks_request(client)
            stream = str(next(self._numbers))
            self._attachments[stream] = queue.SimpleQueue()
            self._say(f'650 STREAM {stream} NEW 0 127.0.0.1:{port} SOCKS_USERNAME="{username}"')
            circuit = self._attachments[stream].get(timeout=30)
            server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**17)
            server.bind((EXITS_ADDRESS, 0))
            server.connect(("127.0.0.1", port))
            client.sendall(b"\x05\x00\x00\x01" + bytes(6))
            threading.Thread(target=_forward_requests, args=(client, server), daemon=True).start()
            self._forward_answers(server, client, circuit)

    def _forward_answers(self, server, client, circuit):
        found, target = world(), self._circuits[circuit][1]
        try:
            while circuit in self._circuits and (data := server.recv(found.get("bunch", 4096))):
                self._links.send(target, len(data) / found["rate"])
                client.sendall(data)
        finally:
            client.shutdown(socket.SHUT_RDWR)


def _socks_request(client):
    """Returns the user name and the port."""
    client.recv(512)
    client.sendall(b"\x05\x02")
    credentials = client.recv(512)
    client.sendall(b"\x01\x00")
    return credentials[2 : 2 + credentials[1]].decode(), int.from_bytes(client.recv(512)[-2:])


def _forward_requests(client, server):
    with contextlib.suppress(OSError):
        while data := client.recv(4096):
            server.sendall(data)
        server.shutdown(socket.SHUT_RDWR)


if __name__ == "__main__":
    Tor(socket.socket(fileno=int(sys.argv[-1])), is_first="/tor1/" in sys.argv[2]).run()
