"""`ipf` on tables of many shapes and kinds, beside plain NumPy sweeps and POT.

The peers stop at a gap of 0.01 person, and jaxmig at its default. Give shapes such as 200x200 to
run only those. "Over" marks a peer that had not finished when it was stopped.
"""

import itertools
import sys
import time
import warnings

import numpy as np
import ot
from cubes import ACCURACY, margins_of, plain_sweeps
from harness import against_target, heading, timed

import jaxmig as jm

SHAPES = (
    "10x10 50x50 200x200 700x700 2000x2000 2000x10 "
    "10x10x10 30x30x30 100x100x100 500x500x10 2000x20x20 10x10x10x10 40x40x20x2 40x40x40x40"
)
PATIENCE = 1.0  # seconds for a peer, or twice our time; after that its time is a lower bound
NOTICEABLE = 0.05  # seconds


def problem(shape, sparse, stayers):
    random = np.random.default_rng(0)
    seed, truth = random.lognormal(0, 1, (2, *shape))
    for axis, size in enumerate(shape):
        truth *= random.lognormal(0, 1, (size,) + (1,) * (len(shape) - axis - 1))
    home = np.eye(*shape[:2]).reshape(shape[:2] + (1,) * (len(shape) - 2))
    live = (random.random(shape) < (0.3 if sparse else 1)) | (home > 0)
    seed, truth = (x * live * (1 + stayers * 100 * shape[1] * home) for x in (seed, truth))
    axes = list(itertools.combinations(range(len(shape)), min(len(shape) - 1, 2)))
    return seed, margins_of(truth * 1e8 / truth.sum(), axes), axes


def pot(seed, rows, cols):
    """POT's name and time. It takes costs, which are made outside the clock."""
    with np.errstate(divide="ignore"):
        cost = -np.log(seed)[np.ix_(rows > 0, cols > 0)]
    began, most = time.perf_counter(), int(PATIENCE / (2e-5 + 1e-9 * seed.size))
    with warnings.catch_warnings(record=True, action="always") as warned:
        ot.sinkhorn(rows[rows > 0], cols[cols > 0], cost, 1, stopThr=ACCURACY, numItermax=most)
    return {"POT over" if warned else "POT": time.perf_counter() - began}


def compare(shape, sparse, stayers):
    seed, margins, axes = problem(shape, sparse, stayers)
    ours = timed(lambda: jm.ipf(seed, margins, axes), 2).warm
    plain = timed(lambda: plain_sweeps(seed, margins, axes, max(PATIENCE, 2 * ours)), 0)
    peers = {"NumPy" if plain.result is not None else "NumPy over": plain.warm}
    if len(shape) == 2:
        peers |= pot(seed, *margins)
    kind = ("sparse" if sparse else "dense") + ", stayers" * stayers
    times = "; ".join(f"{name} {seconds * 1e3:,.1f}" for name, seconds in peers.items())
    print(
        f"  {'x'.join(map(str, shape)):12} {kind:16} jaxmig {ours * 1e3:,.1f}; {times}", flush=True
    )
    return [seconds / ours for seconds in peers.values() if seconds > NOTICEABLE]


def main():
    heading("Shapes and kinds, in milliseconds")
    ratios = []
    for name in sys.argv[1:] or SHAPES.split():
        for sparse, stayers in itertools.product((False, True), repeat=2):
            ratios += compare(tuple(map(int, name.split("x"))), sparse, stayers)
    if ratios:
        against_target("least speed-up where a peer takes over 50 ms", min(ratios), at_least=1)


if __name__ == "__main__":
    main()
