"""Sparse tables, beside sweeps with SciPy's sparse products.

Each place sends to its nearest neighbours. SciPy stops when no total is off by 0.01 person, and
jaxmig at its default.
"""

import sys
import time

import numpy as np
from harness import against_target, heading, process, timed
from scipy.sparse import csr_array
from scipy.spatial import KDTree

import jaxmig as jm

ACCURACY = 0.01  # persons in any margin
PATIENCE = 25  # times our own time; after that SciPy's time is a lower bound


def neighbours(size, nearest, stayers):
    """A seed, and the totals of 10 million movers and perhaps 99 times as many stayers."""
    random = np.random.default_rng(0)
    places, people = random.random((size, 2)), random.lognormal(0, 1, size)
    destinations = KDTree(places).query(places, nearest + 1)[1][:, 1:].ravel()
    origins, home = np.repeat(np.arange(size), nearest), np.arange(size * stayers)

    def table():
        moves = people[origins] * people[destinations] * random.lognormal(0, 1, origins.size)
        moves *= 1e7 / moves.sum()
        values = np.r_[moves, 99 * np.bincount(origins, moves)[home]]
        return csr_array((values, (np.r_[origins, home], np.r_[destinations, home])), (size, size))

    seed, truth = table(), table()
    return seed, [truth.sum(1), truth.sum(0)]


def scipy_sweeps(seed, rows, cols, seconds):
    """Whether they converged in time."""
    turned, b, deadline = csr_array(seed.T), np.ones(len(cols)), time.perf_counter() + seconds
    while time.perf_counter() < deadline:
        pull = turned @ (rows / (seed @ b))
        if np.abs(b * pull - cols).max() <= ACCURACY:
            return True
        b = cols / np.where(pull > 0, pull, 1)
    return False


def against_scipy(stayers, target):
    seed, margins = neighbours(3000, 30, stayers)
    ours = timed(lambda: jm.ipf(seed, margins), 5)
    peer = timed(lambda: scipy_sweeps(seed, *margins, PATIENCE * ours.warm), 0)
    print(f"  jaxmig {ours}; SciPy {'' if peer.result else 'over '}{peer.warm:.2f} s")
    what = f"speed-up {'with' if stayers else 'without'} stayers"
    against_target(what, peer.warm / ours.warm, at_least=target)


def main():
    heading("3,000 places that each send to their 30 nearest")
    against_scipy(False, 1.5)
    against_scipy(True, 20)
    heading("30,000 places and 1.5 million cells, with stayers, as a new process")
    seconds, peak = process(__file__, "--one-fit")
    against_target(f"peak memory, in {seconds:.0f} s", peak, at_most=2000, unit="MB")


if __name__ == "__main__":
    jm.ipf(*neighbours(30_000, 49, True)) if sys.argv[1:] == ["--one-fit"] else main()
