"""Soft margins, beside POT's unbalanced Sinkhorn.

POT gets the loosest stopping rule, by powers of ten, at which no cell is off by 0.01 person. jaxmig
runs at its default. The two margins disagree by 2%.
"""

import warnings

import numpy as np
import ot
from harness import against_target, heading, timed

import jaxmig as jm

ACCURACY = 0.01


def world(size, stayers):
    """Costs and totals for 100 million movers, and perhaps 99 times as many stayers."""
    random = np.random.default_rng(0)
    places, people = random.random((size, 2)), random.lognormal(0, 1.5, size)
    distance = np.hypot(*(x - x[:, None] for x in places.T))
    seed = np.outer(people, people) / (0.01 + distance) ** 2
    seed *= 1e8 / seed.sum()
    seed += np.diag(99 * stayers * seed.sum(1))
    truth = seed * random.lognormal(0, 0.1, (size, 1)) * random.lognormal(0, 0.3, seed.shape)
    return -np.log(seed), truth.sum(1), 1.02 * truth.sum(0)


def compare(size, stayers, strength):
    cost, rows, cols = world(size, stayers)

    def pot(threshold):
        options = {"reg_type": "entropy", "stopThr": threshold, "numItermax": 10**6}
        with warnings.catch_warnings(action="ignore"):
            return ot.sinkhorn_unbalanced(rows, cols, cost, 1.0, strength, **options)

    ours = timed(lambda: jm.sinkhorn(cost, rows, cols, strength=strength).table, 5)
    for threshold in 10.0 ** -np.arange(10, 16):
        peer = timed(lambda: pot(threshold), 5 if size * strength < 3000 else 0)  # noqa: B023
        if np.abs(peer.result - ours.result).max() <= ACCURACY:
            break
    print(f"  jaxmig {ours}; POT {peer.warm * 1e3:,.1f} ms, stopping at {threshold:.0e}")
    against_target(f"speed-up at a strength of {strength:,}", peer.warm / ours.warm, at_least=3)


def main():
    heading("Soft margins: 200 countries with stayers")
    for strength in (1, 10, 100, 1000):
        compare(200, True, strength)
    heading("Soft margins: 3,000 places a side")
    for strength in (1, 10):
        compare(3000, False, strength)


if __name__ == "__main__":
    main()
