"""The relays of the mock tor's network, and a stand-in for measuring them."""

from dataclasses import replace

from estimator.log.record import Step
from prober.core.widening import Pair, Verdict
from prober.live.probes import DualProbe
from tests.support.samples import fingerprint

PRIVATE = "DirAuthority one 127.0.0.1:7000 " + "A" * 40
PUBLIC_IDENTITY = "ED03BB616EB2F60BEC80151114BB25CEF515B226"
EXITS = [fingerprint(n) for n in range(1, 25) if int(fingerprint(n)[-1], 16) < 4]
ENTRIES = [fingerprint(n) for n in range(1, 25) if fingerprint(n) not in EXITS]


def measuring(monkeypatch, trouble, rate_of=lambda relay: 1e6):
    """`trouble` may raise a failure, or return what limited the probes if the target did not."""

    def measure(self):
        route = self._route
        paths, width = [route.path(helper) for probe in route._selection.helpers for helper in probe], route.need.width
        limit = trouble({hop for path in paths for hop in path}, paths)
        rate = rate_of(route.target)
        alone, both = Step((width, 0), (rate, 0), 5), Step((width, width), (rate / 2, rate / 2), 5)
        self._visit.steps += [alone, both]
        self.connections = 2
        return Verdict(Pair(alone, both, alone.total), limit or "target")

    monkeypatch.setattr(DualProbe, "measure", measure)


def with_scanner(config, **settings):
    return replace(config, scanner=replace(config.scanner, **settings))
