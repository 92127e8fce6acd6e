"""The simulator's speed: python -m benchmarks.allocation"""

import math
import resource
import time
from collections.abc import Callable

import numpy as np

from diprober.text.tables import aligned
from estimator.support.threads import available_cores
from sim.flow.network.population import Population
from sim.flow.scanner.probing import probe
from sim.flow.scenario import Scenario
from sim.flow.traffic.allocation import fair_levels, flow_rates
from sim.flow.traffic.clients import Clients
from tests.support.reference_allocator import reference_rates


def best_time(work: Callable[[], object], repeats: int = 7) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def epoch_time(scenario: Scenario) -> float:
    """Paths, the index and both allocations."""
    relays, threads, rng = Population(scenario), available_cores(), np.random.default_rng(1)
    p, clients = relays.probabilities(relays.capacity), Clients(scenario, threads)
    measured = np.ones(len(relays), bool)
    return best_time(lambda: probe(clients.arrive(p, 0, rng), relays.capacity, measured, scenario, rng, threads))


def main() -> None:
    relays, rng = Population(Scenario()), np.random.default_rng(1)
    p = relays.probabilities(relays.capacity)
    choice = best_time(lambda: [rng.choice(len(p), 10**6, p=column) for column in p.T])
    rows = [["NumPy's choice, 3 x 10^6 hops", f"{choice:.3f} s", "", ""]]
    for small, large in ((Scenario(load=load), Scenario(load=load, scale=10)) for load in ("full", "under")):
        epoch, tenfold = epoch_time(small), epoch_time(large)
        rows.append([f"An epoch, {small.load}", f"{epoch:.3f} s", f"{epoch / choice:.2f} of choice", "0.35"])
        rows.append([f"Ten times the size, {small.load}", f"{tenfold:.3f} s", f"{tenfold / epoch:.1f} times", "15"])
    wide = epoch_time(Scenario(load="under", demand="lognormal", circuit_limit=7e6, probe_width=16))
    rows.append(["An epoch, 16 limited circuits a probe", f"{wide:.3f} s", f"{wide / choice:.2f} of choice", ""])
    rows.append(["Peak memory", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB", "", "2"])
    flows, no_probes = Clients(Scenario(), 1).arrive(p, 0, rng), np.zeros((len(p), 2))
    compiled = best_time(lambda: fair_levels(flows, relays.capacity, no_probes))
    paths, start = flows.hops.tolist(), time.perf_counter()
    expected = reference_rates(paths, [math.inf] * len(paths), relays.capacity.tolist())
    plain = time.perf_counter() - start
    difference = np.abs(flow_rates(flows, fair_levels(flows, relays.capacity, no_probes)) / expected - 1).max()
    rows.append(["One allocation", f"{compiled:.4f} s", f"differs by {difference:.0e}", ""])
    rows.append(["The same in plain Python", f"{plain:.1f} s", f"{plain / compiled:.0f} times", ""])
    print(aligned(["10^6 flows, 6037 relays", "measured", "ratio", "target"], rows), end="")


if __name__ == "__main__":
    main()
