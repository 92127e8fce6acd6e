"""Staying under the limits that relays set for each client address."""

from prober.tor.dos_limits import CircuitPacer, allowed_connections


def test_circuits_stay_under_tors_limits():
    pacer, params = CircuitPacer(), {"DoSCircuitCreationRate": 2, "DoSCircuitCreationBurst": 60}
    delays = [pacer.delay("a", params, 0) for _ in range(100)]
    assert (delays[29], delays[99], pacer.delay("b", params, 0)) == (0, 70, 0)
    assert allowed_connections({"DoSConnectionMaxConcurrentCount": 10}) == 5
