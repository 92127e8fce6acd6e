"""All that the scanner knows from its earlier visits. It is a function of the log.

`hear` is the only way in. A running scanner calls it for each record that it logs, and a restarted one for each record
that it reads, so both arrive at the same state. Nothing here depends on the time, the consensus or a random number.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from estimator.arrays import Array, grown, looked_up
from estimator.log.record import Record, Spent
from prober.core import turns
from prober.core.expectations import Expectations
from prober.core.joint import JointHistory
from prober.core.order import SIGNS, signs_of
from prober.core.settings import Settings
from prober.core.turns import Placement, Turn

LAST_VISIT = np.dtype(
    [
        ("epoch", float),  # Its number, which is a time. This and the next are of the last attempt.
        ("tried_at", float),
        ("measured_at", float),  # This and the next are of the last pair.
        ("signs", SIGNS),  # What the relay said of itself.
    ]
)
_NEVER = np.array([(-math.inf, -math.inf, -math.inf, math.nan)], LAST_VISIT)
# The budget looks back for a day, in which the default one writes a few thousand notes.
_KEPT_NOTES = 20_000


class Memory:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.expectations = Expectations(settings.allowance.max_width)
        self.joint = JointHistory(settings)
        self.spent: deque[Spent] = deque(maxlen=_KEPT_NOTES)
        """The latest notes of what was downloaded."""
        self.placements: dict[str, Placement | None] = {}
        self.owed: dict[str, None] = {}
        """The relays whose turn has failed so far and may go on, oldest first."""
        self._turns: dict[str, Turn] = {}
        """Each relay's latest turn."""
        # The order looks at every relay in every epoch, so it gets an array. Row 0 stands for any unknown relay.
        self._rows: dict[str, int] = {}
        self._last_visits = _NEVER.copy()

    def hear(self, record: Record) -> None:
        """Takes the log's next record."""
        if record.type == "spent":
            self.spent.append(Spent(record.time, record.downloaded, record.credit, record.budget))
        elif record.type == "joint":
            self.joint.hear_test(record)
        elif record.ends_an_attempt:
            self._hear_outcome(record)

    def _hear_outcome(self, record: Record) -> None:
        relay = record.fingerprint
        # The destination watch may log a failure after a later attempt's.
        turn = sorted([*self.turn(relay, record.epoch), record], key=lambda outcome: outcome.time)
        self._turns[relay] = turn
        if turns.is_owed_an_attempt(turn, self._settings):
            self.owed[relay] = None
        else:
            self.owed.pop(relay, None)

        row = self._row_of(relay)
        self._last_visits["epoch"][row] = turn[-1].epoch
        self._last_visits["tried_at"][row] = turn[-1].time
        if record.is_success:
            self._last_visits["measured_at"][row] = record.time
            self._last_visits["signs"][row] = signs_of(record)
            self.placements[relay] = turns.placement_after(turn, self.placements.get(relay))
            self.expectations.learn(record)
            self.joint.hear_pair(record)

    def _row_of(self, relay: str) -> int:
        row = self._rows.setdefault(relay, len(self._rows) + 1)
        if row == len(self._last_visits):
            self._last_visits = grown(self._last_visits, 2 * row, _NEVER[0])
        return row

    def turn(self, relay: str, epoch: int) -> Turn:
        """The outcomes that an attempt in this epoch would follow on."""
        turn = self._turns.get(relay, ())
        goes_on = relay in self.owed or (turn and turn[-1].epoch == epoch)
        return turn if goes_on else ()

    def last_outcome(self, relay: str) -> Record | None:
        turn = self._turns.get(relay)
        return turn[-1] if turn else None

    def last_visits(self, relays: Sequence[str]) -> Array:
        """A LAST_VISIT for each. Times are minus infinity where there was none."""
        return self._last_visits.take(looked_up(self._rows, relays, 0, np.int64))
