"""What the operator chose, with every default filled in. `prober/settings/resolving.py` makes it."""

import math
from dataclasses import dataclass, field

from prober.core.order import MostGainForEachByte, Order
from prober.core.widening import Allowance


@dataclass(frozen=True)
class Settings:
    """docs/service.md explains those that have a setting's name."""

    slots: int = 4
    attempts: int = 3
    allowance: Allowance = field(default_factory=Allowance)
    two_hops: bool = True
    budget_rate: float = math.inf
    """In bytes/s."""
    short_share: float = 0.0
    """The chance that a visit is short, where the relay's last pair allows that."""
    covert_share: float = 0.0
    joint_share: float = 0.0
    hosts: int = 1
    host_number: int = 1
    public_network: bool = False
    order: Order = field(default_factory=MostGainForEachByte, compare=False)

    @property
    def has_budget(self) -> bool:
        return math.isfinite(self.budget_rate)

    @property
    def is_wide(self) -> bool:
        """Whether a probe may have more than one circuit."""
        return self.allowance.max_width > 1

    def is_ours(self, fingerprint: str) -> bool:
        """Whether the relay is this host's to measure."""
        return self.hosts == 1 or int(fingerprint[:8], 16) % self.hosts == self.host_number - 1
