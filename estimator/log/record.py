"""One line of the log. docs/formats.md describes the fields."""

from typing import Annotated, Any, Literal, NamedTuple, Self

import msgspec

from estimator.errors import InputError
from estimator.files.times import MAX_TIME
from estimator.files.values import parse_fingerprint
from estimator.interface import MAX_RATE
from estimator.joint import JointTest, Member

LOG_VERSION = 1
MIN_RATE = 1e-6
MAX_WIDTH = 10**6
NOTHING = 0.0
"""msgspec leaves a float out of a line only if it is the very object that is its default."""

_Measured = Annotated[float, msgspec.Meta(ge=MIN_RATE, le=MAX_RATE)]
_Rate = Annotated[float, msgspec.Meta(ge=0, le=MAX_RATE)]
_Probability = Annotated[float, msgspec.Meta(ge=0, le=1)]
_Count = Annotated[int, msgspec.Meta(ge=0, le=MAX_WIDTH)]
Blame = Literal["target", "helper", "destination", "scanner", "unknown"]
OwnLimit = Literal["link", "cpu", "destination", "budget"]
Limit = Literal["target", "paths", OwnLimit]
MarkName = Literal["disagree", "unsettled", "limited"]


class Step(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """A stretch of a measurement in which the same circuits ran. The tuples hold probe 1 and probe 2."""

    circuits: tuple[_Count, _Count]
    rates: tuple[_Rate, _Rate]
    seconds: _Rate
    error: _Rate = 0.0
    """The standard error of the total, as a fraction of it."""
    settled: bool = True
    replaced: bool = False
    """Probe 1 has lost a helper since the step before, so the two cannot be compared."""
    limit: OwnLimit | None = None
    """What was full on the scanner's side."""
    lost: _Probability = NOTHING
    """The part of probe 1's rate alone that was on circuits which had broken by the end of this step."""
    extra_seconds: _Rate = NOTHING
    """Further seconds for which the target may have been full: while probe 2 started, and in aborted steps."""

    @property
    def total(self) -> float:
        return self.rates[0] + self.rates[1]


class JointMember(msgspec.Struct, frozen=True, gc=False):
    fingerprint: str
    side: Annotated[int, msgspec.Meta(ge=0, le=1)]
    alone: _Rate
    together: _Rate
    connections: _Count
    p: tuple[_Probability, _Probability, _Probability]


class Spent(NamedTuple):
    """What a `spent` record says."""

    time: float
    size: float
    """The bytes downloaded since the last such record."""
    credit: float = 0.0
    """The bytes that the budget then had left, less what running measurements were expected to take."""
    budget: float = 0.0
    """In bytes/s. It is 0 in a log that has neither this nor the credit."""


class Record(msgspec.Struct, omit_defaults=True, gc=False, kw_only=True):
    """A pair, a short visit, a failure, a joint test or bytes spent. A lost line costs no other."""

    v: Literal[1]
    type: Literal["pair", "short", "failure", "joint", "spent"]
    time: Annotated[float, msgspec.Meta(ge=0, le=MAX_TIME)]
    epoch: Annotated[int, msgspec.Meta(ge=0, le=2**62)]
    fingerprint: str
    p_guard: _Probability
    p_middle: _Probability
    p_exit: _Probability

    m1: _Measured | None = None
    m2: _Measured | None = None
    first: _Rate | None = None
    width: Annotated[int, msgspec.Meta(ge=1, le=MAX_WIDTH)] = 1
    connections: _Count = 0
    limit: Limit | None = None
    marks: tuple[MarkName, ...] = ()
    steps: tuple[Step, ...] = ()
    covert: bool = False
    members: tuple[JointMember, ...] = ()

    cause: str = ""
    blame: Blame = "unknown"
    hop: str = ""
    detail: str = ""

    nickname: str = ""
    ed25519: str = ""
    address: str = ""
    weight: _Rate | None = None
    unmeasured: bool = False
    advertised: _Rate | None = None
    observed: _Rate | None = None
    relayed: _Rate | None = None
    counted: bool = False
    consensus_relays: Annotated[int, msgspec.Meta(ge=0, le=10**9)] = 0

    helpers: tuple[str, ...] = ()
    destination: str = ""
    received: int = 0
    seconds: float = 0.0
    cpu_load: _Probability | None = None
    public_network: bool = False
    downloaded: _Rate = 0.0
    credit: Annotated[float, msgspec.Meta(ge=-1e18, le=1e18)] = 0.0
    budget: _Rate = 0.0

    @property
    def is_success(self) -> bool:
        return self.type == "pair" or self.type == "short"

    @property
    def total(self) -> float:
        """What both probes got between them."""
        return (self.first or 0) + (self.m2 or 0)

    @property
    def ends_an_attempt(self) -> bool:
        """Whether it is an attempt's outcome. The failure of a helper that it replaced has no duration."""
        is_on_the_way = self.type == "failure" and bool(self.helpers) and not self.seconds
        return self.type in ("pair", "short", "failure") and not is_on_the_way

    @property
    def is_ours_to_mend(self) -> bool:
        """Whether it is a failure that gave the relay no fair try, though it could have been measured."""
        is_out_of_reach = self.cause in ("no-helper", "no-descriptor")
        return self.blame == "destination" or (self.blame == "scanner" and not is_out_of_reach)

    @property
    def is_counted(self) -> bool:
        """Whether `relayed` comes from a control port. Logs without `counted` show a control port by `cpu_load`."""
        return self.relayed is not None and (self.counted or self.cpu_load is not None)

    @classmethod
    def about(cls, fingerprint: str, time: float, **fields: Any) -> Self:
        """A record for a source that knows no epochs or position probabilities."""
        unknown: dict[str, Any] = {"type": "pair", "epoch": 0, "p_guard": 0.0, "p_middle": 0.0, "p_exit": 0.0}
        return cls(v=1, fingerprint=fingerprint, time=time, **unknown | fields)


def joint_test_of(record: Record) -> JointTest:
    """Raises InputError if the record does not name two relays or more, each once."""
    members = {
        (relay := parse_fingerprint(m.fingerprint)): Member(relay, m.side, m.alone, m.together, m.connections, m.p)
        for m in record.members
    }
    if not 2 <= len(members) == len(record.members):
        raise InputError("a joint test needs two relays or more, each named once")
    spoilt_by = record.limit or record.cause
    return JointTest(record.time, record.epoch, tuple(members[relay] for relay in sorted(members)), spoilt_by)
