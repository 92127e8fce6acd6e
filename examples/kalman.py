"""An estimator of your own: a Kalman filter on the logarithm of each relay's capacity.

diprober estimate LOG --method kalman.py:Kalman
diprober sweep --set scale=0.01 --set conditions=internet --set epochs=4 --set report_liars=0 \\
    --method kalman.py:Kalman --set method.drift=0.01,1
"""

import math

import numpy as np

import diprober


class Kalman(diprober.Estimator):
    """`noise` is a pair's relative error, and `drift` is how far a capacity wanders in a day."""

    needs_m1 = False  # It uses only the step with both probes, so it can take short visits too.

    def __init__(self, noise: float = 0.1, drift: float = 0.05) -> None:
        self.noise = noise
        self.drift = drift
        self.beliefs: dict[int, tuple[float, float, float]] = {}
        """For each relay, the mean and the variance of its logarithm, and the time of its last pair."""

    def update(self, pairs: diprober.Pairs) -> None:
        # `shared` is what each of the two probes got. Clients keep about 60% of their usual traffic meanwhile.
        readings = np.log(2 * pairs.shared + 0.6 * np.nan_to_num(pairs.relayed))
        for relay, reading, time, is_bound in zip(pairs.relay, readings, pairs.time, pairs.lower_bound, strict=True):
            if relay not in self.beliefs:
                self.beliefs[relay] = reading, 1.0 if is_bound else self.noise**2, time
                continue
            mean, variance, last = self.beliefs[relay]
            if is_bound and reading < mean:
                continue  # The probes were held back, which says nothing new of the relay.
            variance += self.drift**2 * abs(time - last) / 86400
            gain = variance / (variance + self.noise**2)
            self.beliefs[relay] = mean + gain * (reading - mean), (1 - gain) * variance, time

    def capacities(self) -> diprober.Capacities:
        beliefs = [self.beliefs[relay] for relay in range(len(self.beliefs))]
        capacity = np.array([math.exp(mean) for mean, _, _ in beliefs])
        margin = np.array([math.exp(1.96 * math.sqrt(variance)) for _, variance, _ in beliefs])
        return diprober.Capacities(capacity, capacity / margin, capacity * margin)
