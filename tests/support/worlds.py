"""Pairs from a generator that shares no code with the simulator, and a way to estimate from them."""

import numpy as np

from estimator.interface import Load
from estimator.methods.registry import build_estimator
from estimator.pairs import Pairs
from estimator.tracker import Tracker

RELAYS, NOISE = 1500, 0.1


def offline(epochs, method="diprober-net", **load):
    tracker = Tracker(build_estimator(method, Load(**load)))
    for epoch in epochs:
        tracker.feed(epoch)
    return tracker.estimates()


class World:
    """One-relay paths with steady weights. Many small flows take the traffic, so the probes displace none."""

    def __init__(self, seed, utilisation=0.35, relays=RELAYS, lasting=0.2):
        self.rng = rng = np.random.default_rng(seed)
        self.capacity = rng.lognormal(np.log(8e6), 1, relays)
        weight = self.capacity * rng.lognormal(0, 0.3, relays)
        self.w, self.traffic = weight / weight.sum(), utilisation * self.capacity.sum()
        self.lasting = rng.lognormal(-(lasting**2) / 2, lasting, relays)
        self.names = [f"{number:040X}" for number in range(relays)]

    @property
    def carried(self):
        return self.traffic * self.w * self.lasting

    def epochs(self, count, path=np.inf, noise=NOISE, **columns):
        for epoch in range(count):
            carried = self.carried * self.rng.lognormal(0, 0.1, len(self.w))
            spare = np.maximum(self.capacity - carried, 0.02 * self.capacity)
            limits = path * self.rng.lognormal(0, 0.3, (2, len(spare)))
            m1, m2 = np.minimum([spare, spare / 2], limits) * self.rng.lognormal(0, noise, (2, len(spare)))
            p = np.outer(self.w, [0, 1, 0])
            yield Pairs.of(self.names, range(len(p)), p, m1=m1, m2=m2, epoch=epoch, time=3600 * epoch, **columns)

    def coverage(self, found):
        return np.mean((found.low <= self.capacity) & (self.capacity <= found.high))

    def error(self, found):
        return np.abs(found.capacity / self.capacity - 1).mean()
