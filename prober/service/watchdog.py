"""Tells systemd that the scanner's main thread still runs, so that it restarts one that hangs (sd_notify(3))."""

import contextlib
import math
import os
import socket
import time


class Watchdog:
    """Does nothing unless the unit sets WatchdogSec."""

    def __init__(self) -> None:
        address, microseconds = os.environ.get("NOTIFY_SOCKET", ""), os.environ.get("WATCHDOG_USEC", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        # Often enough that a long estimate or start still has nearly all of the time.
        self._interval = int(microseconds) / 1e6 / 20 if address and microseconds.isdecimal() else math.inf
        self._fed_at = -math.inf

    def feed(self) -> None:
        if math.isfinite(self._interval) and time.monotonic() - self._fed_at >= self._interval:
            self._fed_at = time.monotonic()
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
                notices.sendto(b"WATCHDOG=1", socket.MSG_DONTWAIT, self._address)
