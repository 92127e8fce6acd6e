"""The relays to simulate: the paper's network, the public one, a real consensus, or a table."""

import numpy as np

from estimator.dirspec.consensus import is_consensus, parse_consensus
from estimator.errors import InputError
from estimator.files.reading import read_document
from estimator.inputs.capacities_table import parse_capacities
from estimator.pairs import EXIT, GUARD, MIDDLE
from sim.flow.network.public_network import public_relays
from sim.flow.network.relays import Relays, draw_capacities, random_fingerprints
from sim.flow.network.replayed_network import is_daily_table, replayed_relays
from sim.flow.scenario import PAPER, PUBLIC, is_a_table

# The paper gives counts, totals and the maximum (kB/s). The percentiles are those of the consensus of 2020-02-29.
PAPER_COUNTS = (2351, 2576, 1110)
PAPER_TOTALS = (42.6e6, 6.7e6, 17.7e6)
PERCENTILES = (
    (20, 575, 2000, 2600, 4800, 10900, 20200, 42300, 59620, 99144, 169000),
    (1, 2, 9, 16, 36, 290, 990, 3940, 10500, 32400, 125000),
    (1, 6, 20, 140, 2930, 9750, 21725, 50450, 74000, 106250, 130000),
)


def load_relays(network: str, seed: int, scale: float = 1.0) -> Relays:
    if network == PAPER:
        return paper_relays(seed, scale)
    if network == PUBLIC:
        return public_relays(seed, scale)
    text, network = (network, "The network") if is_a_table(network) else (read_document(network), network)
    if is_consensus(text):
        consensus = parse_consensus(text, network)
        used = np.flatnonzero(consensus.flagged("Running") & (consensus.weights > 0))
        if not len(used):
            raise InputError(
                f"{network} gives no running relay a weight above 0, and the weights serve as the capacities. "
                "Give a later consensus, or a table of capacities."
            )
        names = [consensus.relays[i].fingerprint for i in used]
        if len(set(names)) < len(names):
            raise InputError(f"{network} lists a relay twice. Use one consensus as it was published.")
        return Relays(names, consensus.weights[used], consensus.flagged("Guard")[used], consensus.is_exit[used])
    if is_daily_table(text):
        return replayed_relays(text, network, seed)
    present = (row for row in parse_capacities(text, network, ("capacity", "class")) if row.is_present)
    rows = sorted(present, key=lambda row: row.fingerprint)
    return Relays(
        [row.fingerprint for row in rows],
        np.array([row.capacity for row in rows]),
        np.array(["guard" in row.words for row in rows], bool),
        np.array(["exit" in row.words and "badexit" not in row.words for row in rows], bool),
    )


def paper_relays(seed: int, scale: float = 1.0) -> Relays:
    """`scale` multiplies the number of relays in each class."""
    rng = np.random.default_rng([seed, 0])
    counts = [max(round(count * scale), 3) for count in PAPER_COUNTS]
    capacities = [
        draw_capacities(count, total / full * count, percentiles, rng)
        for count, full, total, percentiles in zip(counts, PAPER_COUNTS, PAPER_TOTALS, PERCENTILES, strict=True)
    ]
    classes = np.repeat([GUARD, MIDDLE, EXIT], counts)
    capacity = 1000 * np.concatenate(capacities)
    return Relays(random_fingerprints(len(classes), rng), capacity, classes == GUARD, classes == EXIT)
