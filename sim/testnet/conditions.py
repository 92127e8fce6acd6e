"""The ways in which the private network can be as hard as the public one. Importable without NumPy."""

import re
from enum import Flag, auto

from estimator.errors import InputError, quoted


class Conditions(Flag):
    DELAY = auto()
    """Round trips differ from one pair of hosts to the next, and TCP uses CUBIC."""
    WINDOWS = auto()
    """A circuit's congestion window holds it far below the fast relays' capacity."""
    RATE_LIMITS = auto()
    """A quarter of the relays are held by tor's own token bucket."""
    ORDINARY_HELPERS = auto()
    """There are no dedicated helpers, so probes cross shaped relays that carry users."""
    BURSTY_USERS = auto()
    """The load comes in bursts, through tor clients that choose their own paths."""
    WRONG_WEIGHTS = auto()
    """Each relay's first weight is off its capacity by a factor of its own."""
    STEADY_WEIGHTS = auto()
    """The authorities keep the first weights, whatever is published."""
    SHARED_LINK = auto()
    """Three relays share an address and a link."""
    FAVOURITISM = auto()
    """One guard's kernel serves the scanner's address first."""
    SHARED_ADDRESS = auto()
    """Three relays share an address, and each is held by a limit of its own."""
    LOSS = auto()
    """One packet in 1000 is lost. It brings the delays with it, since TCP hardly feels a loss without them."""
    FULL_SPEED = auto()
    """Fast relays, with the public network's limit on a circuit's queue and no cap on its window."""
    FLAKY_HELPERS = auto()
    """Helpers drop all their connections now and then."""
    FIREWALLS = auto()
    """Each relay admits one connection from the scanner's address."""

    IDEAL = 0
    INTERNET = DELAY | WINDOWS | RATE_LIMITS | ORDINARY_HELPERS | BURSTY_USERS | WRONG_WEIGHTS

    def __str__(self) -> str:
        """The text that `parse_conditions` reads."""
        parts = [Conditions.INTERNET, *(self & ~Conditions.INTERNET)] if Conditions.INTERNET in self else list(self)
        return ",".join(_spelled(part.name) for part in parts or [self])


def _spelled(name: str | None) -> str:
    return str(name).lower().replace("_", "-")


NAMES = {_spelled(name): conditions for name, conditions in Conditions.__members__.items()}
_REMOVALS = {f"no-{_spelled(part.name)}": part for part in Conditions} | {
    "dedicated-helpers": Conditions.ORDINARY_HELPERS
}


def parse_conditions(text: str) -> Conditions:
    """Names joined by commas, such as "internet,steady-weights". The prefix "no-" takes a condition away."""
    added = removed = Conditions.IDEAL
    for word in re.findall(r"[^,\s]+", _spelled(text)) or [text]:
        if word in NAMES:
            added |= NAMES[word]
        elif word in _REMOVALS:
            removed |= _REMOVALS[word]
        else:
            raise InputError(
                f"{quoted(word)} is not a condition. Give ideal, internet, or any of "
                f"{', '.join(map(str, Conditions))}, joined by commas; no-NAME takes one away."
            )
    return added & ~removed
