"""General fits of 200 x 200 x 200 cells and the like, beside plain NumPy sweeps.

Name the parts to run, such as `full real`, or none for all. `real` compares with the first release
if the clone has its commit.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from harness import DATA, against_target, heading, process, timed

import jaxmig as jm

ACCURACY = 0.01  # persons in any margin
PROBLEMS = 3
RELEASE = "79990c1"
TWO_WAY = [(0, 1), (0, 2), (1, 2)]


def margins_of(table, axes):
    return [table.sum(tuple(set(range(table.ndim)) - set(kept))) for kept in axes]


def three_lines(seed, margins, axes):
    """The loop that one would write first: test the margins, then make a new table for each."""
    table, over = seed, [tuple(set(range(seed.ndim)) - set(kept)) for kept in axes]
    while (
        max(np.abs(table.sum(o) - m).max() for o, m in zip(over, margins, strict=True)) > ACCURACY
    ):
        for o, m in zip(over, margins, strict=True):
            table = table * np.expand_dims(m / table.sum(o), o)
    return table


def plain_sweeps(seed, margins, axes, seconds=np.inf):
    """A tuned loop, which works in place and tests the sums that it has. None if time runs out."""
    table, deadline = np.array(seed), time.perf_counter() + seconds
    while time.perf_counter() < deadline:
        gap = 0
        for margin, kept in zip(margins, axes, strict=True):
            sums = table.sum(tuple(set(range(table.ndim)) - set(kept)), keepdims=True)
            gap = max(gap, np.abs(sums - margin.reshape(sums.shape)).max())
            table *= margin.reshape(sums.shape) / np.where(sums > 0, sums, 1)
        if gap <= ACCURACY:
            return table
    return None


def random_world(key, shape):
    """A seed, and 100 million persons drawn to large places and near ones."""
    random = np.random.default_rng(key)
    draw, (first, second, *rest) = random.lognormal, shape
    size, places = int(np.prod(rest)), random.random((200, 2))
    pull = 1 / (0.002 + np.linalg.norm(places[:, None] - places, axis=-1))
    truth = draw(0, 1.5, (first, 1, 1)) * draw(0, 1.5, (second, 1)) * draw(0, 1.5, size)
    truth = truth * (pull if len(shape) == 3 else pull[..., None])
    truth = truth * draw(0, 1, (first, second, 1)) * draw(0, 1, (first, 1, size))
    truth = truth.reshape(shape) * draw(0, 0.5, shape)
    return draw(0, 0.5, shape), truth * 1e8 / truth.sum()


def gradient_cost(seed, margins, axes):
    """The time of the value with its gradient in the seed and margins, over that of the value."""

    def loss(seed, margins, weights):
        return jnp.sum(weights * jm.ipf(seed, margins, axes).table)

    shape = jax.eval_shape(lambda: jm.ipf(seed, margins, axes, throw=False)).table.shape
    given = jax.device_put((seed, margins, np.random.default_rng(0).random(shape)))
    value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss, (0, 1)))
    alone, together = timed(lambda: value(*given), 3), timed(lambda: both(*given), 3)
    against_target("value and gradient / value", together.warm / alone.warm, at_most=4)


def against_numpy(title, shape, axes, target, seed_of=lambda seed: seed):
    heading(title)
    ratios = []
    for key in range(PROBLEMS):
        seed, truth = random_world(key, shape)
        seed, margins = seed_of(seed), margins_of(truth, axes)
        ours = timed(lambda: jm.ipf(seed, margins, axes).table, 5)  # noqa: B023
        whole = np.broadcast_to(seed, shape).copy()
        peer, tuned = (
            timed(partial(loop, whole, margins, axes), 0) for loop in (three_lines, plain_sweeps)
        )
        apart = np.abs(ours.result - peer.result).max()
        print(
            f"  jaxmig {ours}; NumPy {peer.warm:.2f} s, tuned {tuned.warm:.2f} s; apart {apart:.0e}"
        )
        ratios.append((peer.warm / ours.warm, tuned.warm / ours.warm))
    plain, tuned = np.min(ratios, 0)
    against_target(f"speed-up on NumPy, the worst of {PROBLEMS}", plain, at_least=target)
    against_target("the same on the tuned loop", tuned, at_least=target)
    gradient_cost(seed, margins, axes)


def full():
    against_numpy("A full 200³ seed, three two-way margins", (200,) * 3, TWO_WAY, 8)
    against_target("peak memory", process(__file__, "--one-fit")[1], at_most=1000, unit="MB")


def flat():
    shape = (200,) * 3
    against_numpy("The same, with a seed of ones", shape, TWO_WAY, 25, np.ones_like)
    against_numpy("The same, with a 200 x 1 x 200 seed", shape, TWO_WAY, 25, lambda x: x[:, :1])


def ages():
    axes = [(0, 1), (0, 2, 3), (1, 2, 3)]
    against_numpy("200 x 200 x 21 x 2, three overlapping margins", (200, 200, 21, 2), axes, 8)


def real():
    heading("The real cube of 2010-15, fitted to the birthplace margins of 2015-20")
    stocks = jm.io.read_stocks(DATA / "stocks/un_2020.csv")
    demography = jm.io.read_demography(DATA / "world/demography.csv")
    cubes = []
    for year in (2010, 2015):
        period = jm.tables.period_stocks(stocks, demography, year, year + 5, merge={"TWN": "CHN"})
        estimate = jm.flows_from_stocks(**{name: period[name].data for name in period})
        cubes.append(np.asarray(estimate.by_birthplace()))
    seed, axes = cubes[0] + 0.001 * (1 - np.eye(200)), TWO_WAY[:2]
    margins = margins_of(cubes[1], axes)
    ours = timed(lambda: jm.ipf(seed, margins, axes).table, 3)
    found = margins_of(np.asarray(ours.result), axes)
    gap = max(np.abs(x - y).max() for x, y in zip(found, margins, strict=True))
    print(f"  jaxmig {ours}; no margin is off by more than {gap:.1e} persons")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "problem.npz"), seed, *margins)
        clone = Path(__file__).parents[1]
        old = subprocess.run(["git", "archive", RELEASE, "jaxmig"], cwd=clone, capture_output=True)
        if old.returncode == 0:
            subprocess.run(["tar", "-x", "-C", folder], input=old.stdout, check=True)
            command = [sys.executable, __file__, "--stored", Path(folder, "problem.npz")]
            seconds = float(
                subprocess.check_output(command, env=os.environ | {"PYTHONPATH": folder})
            )
            print(f"  release {RELEASE}: {seconds:.2f} s")
            against_target("speed-up on the release", seconds / ours.warm, at_least=3)
    gradient_cost(seed, margins, axes)


PARTS = {part.__name__: part for part in (full, flat, ages, real)}

if __name__ == "__main__":
    if sys.argv[1:] == ["--one-fit"]:
        seed, truth = random_world(0, (200,) * 3)
        jm.ipf(seed, margins_of(truth, TWO_WAY), TWO_WAY)
    elif sys.argv[1:2] == ["--stored"]:
        seed, *margins = np.load(sys.argv[2]).values()
        print(timed(lambda: jm.ipf(seed, margins, TWO_WAY[:2]).table, 1).warm)
    else:
        for name in sys.argv[1:] or PARTS:
            PARTS[name]()
