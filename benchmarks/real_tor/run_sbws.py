"""Runs Debian's sbws so that, like DiProber, it skips the authorities and dedicated helpers (SBWS_SKIP)."""

import os
from collections.abc import Iterator
from typing import Any

from sbws import sbws
from sbws.lib.relayprioritizer import RelayPrioritizer
from stem.control import Controller

_best_priority = RelayPrioritizer.best_priority


def _targets_only(*arguments: Any, **options: Any) -> Iterator[Any]:
    return (
        relay for relay in _best_priority(*arguments, **options) if relay.fingerprint not in os.environ["SBWS_SKIP"]
    )


if __name__ == "__main__":
    RelayPrioritizer.best_priority = _targets_only
    # stem's reader spins while the connection closes, which stops Shadow's clock for good. Exiting closes it too.
    Controller.close = lambda controller: None
    sbws.main()
