"""Fills in the scanner's defaults that depend on the network and on the estimator's method."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from estimator.arrays import Ints
from estimator.errors import InputError
from estimator.methods.names import SINGLE_CIRCUIT_METHODS, check_method
from estimator.plugins import estimator_of, label_of, loaded, reporting
from prober.core.order import Standing
from prober.core.settings import Settings
from prober.core.widening import DEFAULT_MAX_WIDTH, THREE_HOP_MAX_WIDTH, WARM_UP, Allowance
from prober.settings.config import PUBLIC_COVERT_SHARE, Config, ScannerConfig

# The other visits are whole pairs, which check that the probes still fill the relay.
_SHORT_SHARE = 0.9


def settings_of(config: Config) -> Settings:
    """The core's settings for a whole configuration."""
    method = config.estimator.method
    needs_m1 = estimator_of(method, config.estimator.load).needs_m1
    settings = resolved(config.scanner, check_method(method) in SINGLE_CIRCUIT_METHODS, needs_m1)
    return replace(settings, order=OwnOrder(config.scanner.order)) if config.scanner.order else settings


def resolved(scanner: ScannerConfig, needs_single_circuits: bool, needs_m1: bool) -> Settings:
    """The core's settings for a method that may be defined for probes of one circuit, and may need whole pairs."""
    two_hops = scanner.two_hops
    if two_hops is None:
        two_hops = needs_single_circuits or not scanner.public_network

    usual_width = DEFAULT_MAX_WIDTH if two_hops else THREE_HOP_MAX_WIDTH
    max_width = scanner.max_width or (1 if needs_single_circuits else usual_width)

    covert_share = scanner.covert_share
    if covert_share is None:
        covert_share = PUBLIC_COVERT_SHARE if scanner.public_network and max_width > 1 else 0.0

    return Settings(
        slots=scanner.slots,
        attempts=scanner.attempts,
        allowance=Allowance(
            max_width=max_width,
            max_bytes=scanner.max_bytes_per_relay,
            full_seconds=scanner.max_full_time,
            shortest_step=WARM_UP + scanner.window,
            longest_step=scanner.phase_timeout,
            is_frugal=math.isfinite(scanner.budget_rate),
        ),
        two_hops=two_hops,
        budget_rate=scanner.budget_rate,
        short_share=_SHORT_SHARE if scanner.makes_short_visits and not needs_m1 else 0.0,
        covert_share=covert_share,
        # Single circuits cannot fill a link.
        joint_share=scanner.joint_share if max_width > 1 else 0.0,
        hosts=scanner.hosts,
        host_number=scanner.host_number,
        public_network=scanner.public_network,
    )


class OwnOrder:
    """A user's order of visits, with its results checked."""

    def __init__(self, given: Any) -> None:
        """Takes a plug-in's name, a class, or an order."""
        found = loaded(given)
        self._name = label_of(found)
        with reporting(f"Making {self._name}"):
            is_made = hasattr(found, "rank") and not isinstance(found, type)
            self._own = copy.deepcopy(found) if is_made else found()
        if not hasattr(self._own, "rank"):
            raise InputError(f"{self._name} is no order of visits. Give a class with a method rank(relays, rng).")

    def rank(self, relays: Standing, rng: np.random.Generator) -> Ints:
        if not (count := len(relays.fingerprints)):
            return np.zeros(0, np.int64)
        with reporting(f"{self._name}.rank"):
            rows = np.asarray(self._own.rank(relays, rng))
        if rows.shape != (count,) or not np.array_equal(np.sort(rows), np.arange(count)):
            raise InputError(f"{self._name}.rank must return each row from 0 to {count - 1} once, as np.argsort does.")
        return rows.astype(np.int64)
