"""Credits a shared link once.

Relays behind one link each look as fast as the whole link. Joint tests find them, and show what the probes get through
it. The link is then read like a single relay that has the clients of them all, and their estimates are scaled to fit.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from estimator.arrays import Array
from estimator.interface import Capacities, Group, Z
from estimator.joint import JointTest, links_of
from estimator.methods.net.kept_traffic import Step, log_capacity
from estimator.methods.net.readings import Network


def within_links(
    found: Capacities, tests: Iterable[JointTest], fingerprints: Sequence[str], latest: Array, network: Network
) -> Capacities:
    """Formula 26. `latest` has each relay's reading. A relay behind several links takes the tightest."""
    links = links_of(tests)
    if not links or found.low is None or found.high is None:
        return found
    numbers = {fingerprints[number]: number for number in np.flatnonzero(np.isfinite(found.capacity)).tolist()}
    members = [sorted(numbers[relay] for relay in link.members if relay in numbers) for link in links]
    probes = np.array([link.finding.spare for link in links])
    traffic = np.array([latest["traffic"][rows].sum() for rows in members])
    no_rate_limit = np.full(len(links), np.nan)
    capacity = np.exp(log_capacity(Step(probes, traffic, no_rate_limit, is_alone=False), network.yielded.value))

    factor = np.ones(len(found.capacity))
    link_of = np.full(len(found.capacity), -1)
    # A group is reported even if its link limits no member. Of two equally tight links, the larger group wins.
    for link in sorted(range(len(links)), key=lambda link: len(members[link])):
        allowed = min(capacity[link] / max(found.capacity[members[link]].sum(), 1e-9), 1.0)
        held = [relay for relay in members[link] if allowed <= factor[relay]]
        factor[held], link_of[held] = allowed, link

    is_held = factor < 1
    link_noise = network.step_noise / np.sqrt([len(link.finding.tests) for link in links])
    added_reach = np.where(is_held, Z * link_noise[link_of], 0)
    below = np.hypot(np.log(found.capacity / found.low), added_reach)
    above = np.hypot(np.log(found.high / found.capacity), added_reach)
    scaled = found.capacity * factor
    groups = (
        Group(
            tuple(sorted(fingerprints[relay] for relay in np.flatnonzero(link_of == link).tolist())),
            float(capacity[link]),
        )
        for link in np.unique(link_of[link_of >= 0]).tolist()
    )
    return replace(
        found,
        capacity=scaled,
        low=np.where(is_held, scaled * np.exp(-below), found.low),
        high=np.where(is_held, scaled * np.exp(above), found.high),
        link_cut=found.capacity - scaled,
        groups=tuple(groups),
    )
