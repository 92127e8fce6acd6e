"""Many consensuses, kept as small as looking up a relay allows."""

import bisect
import math
from collections.abc import Iterable

import numpy as np

from estimator.dirspec.consensus import Consensus
from estimator.errors import InputError
from estimator.files.times import format_time
from estimator.log.record import Record

_REASONABLY_LIVE = 86400  # Clients go on using a consensus for a day after it expires.


class ConsensusArchive:
    """Looks up a relay's position probabilities and weight in the consensus in force at a time."""

    def __init__(self, documents: Iterable[Consensus]) -> None:
        self._places: dict[str, int] = {}
        self._nicknames: dict[str, str] = {}
        self._authorities: set[str] = set()
        by_start = {}
        for document in documents:
            self._nicknames |= {relay.fingerprint: relay.nickname for relay in document.relays}
            self._authorities |= {relay.fingerprint for relay in document.relays if "Authority" in relay.flags}
            places = [self._places.setdefault(relay.fingerprint, len(self._places)) for relay in document.relays]
            rows = np.full((len(self._places), 5), np.nan)
            rows[places] = np.c_[document.probabilities, document.weights, [r.unmeasured for r in document.relays]]
            by_start[document.valid_after] = (document.valid_until, rows)
        self._starts = sorted(by_start)
        self._documents = [by_start[start] for start in self._starts]

    def __len__(self) -> int:
        return len(self._starts)

    def look_up(self, time: float, fingerprint: str) -> list[float]:
        """p_guard, p_middle, p_exit and the weight."""
        if (index := self._in_force(time)) is None:
            first, last = (format_time(self._starts[end]) for end in (0, -1))
            given = f"the one given is of {first}" if first == last else f"those given are of {first} to {last}"
            raise InputError(f"no --consensus document was in force at {format_time(time)}; {given}")
        rows = self._documents[index][1]
        place = self._places.get(fingerprint, len(rows))
        if place >= len(rows) or np.isnan(rows[place, 0]):
            raise InputError(f"{fingerprint} is not in the consensus of {format_time(self._starts[index])}")
        return [float(value) for value in rows[place, :4]]

    def relays_at(self, time: float) -> dict[str, Record] | None:
        """Those that a scanner would measure, which leaves out the authorities. None if no document was in force."""
        if (index := self._in_force(time)) is None:
            return None
        weights = dict(zip(self._places, self._documents[index][1][:, 3:].tolist(), strict=False))
        return {
            relay: Record.about(relay, 0, nickname=self._nicknames[relay], weight=weight, unmeasured=bool(unmeasured))
            for relay, (weight, unmeasured) in weights.items()
            if not math.isnan(weight) and relay not in self._authorities
        }

    def _in_force(self, time: float) -> int | None:
        index = bisect.bisect_right(self._starts, time) - 1
        return index if index >= 0 and time <= self._documents[index][0] + _REASONABLY_LIVE else None
