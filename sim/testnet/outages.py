"""Makes relays drop all their connections now and then, as those that restart or run out of memory do."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from prober.tor.process import TorProcess

# With four to eight helpers for ten seconds, about half of all measurements then lose one.
MEAN_SECONDS_BETWEEN = 100.0


def drop_connections(relay: TorProcess) -> None:
    relay.control.sendall(b"SETCONF DisableNetwork=1\r\nSETCONF DisableNetwork=0\r\n")


@contextlib.contextmanager
def outages(relays: Sequence[str], process: Callable[[str], TorProcess], seed: int) -> Iterator[None]:
    """For the length of a with block."""
    rng, stopping = np.random.default_rng([seed, 3]), threading.Event()

    def run() -> None:
        while not stopping.wait(rng.exponential(MEAN_SECONDS_BETWEEN / len(relays))):
            with contextlib.suppress(OSError):
                drop_connections(process(rng.choice(relays)))

    thread = threading.Thread(target=run, name="outages", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join()
