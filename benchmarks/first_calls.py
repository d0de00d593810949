"""First calls, in CPU seconds of a new process with no cache, beside release ada2a42.

Name the jobs to run, or none for all. The clone must have the release's commit. JAX and NumPy are
imported before the clock starts, and jaxmig after. A command is timed whole.
"""

import itertools
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

RELEASE = "ada2a42"
CLONE = Path(__file__).parents[1]
RANDOM = np.random.default_rng(0)


def table(*shape):
    """A seed and its margins. A square table has stayers."""
    seed, truth = RANDOM.lognormal(0, 1, (2, *shape))
    if len(shape) == 2 and shape[0] == shape[1]:
        seed, truth = (x + 100 * len(x) * np.eye(len(x)) for x in (seed, truth))
    return seed, [truth.sum(axis) for axis in reversed(range(len(shape)))]


def world(size=200):
    people = np.round(RANDOM.lognormal(15, 1, size))
    shares = table(size, size)[0]
    return people, shares / shares.sum(1, keepdims=True), people / 100


def ipf():
    seed, margins = table(200, 200)
    return lambda jm: jm.ipf(seed, margins)


def sinkhorn():
    cost, people = RANDOM.random((50, 50)), np.ones(50)
    return lambda jm: jm.sinkhorn(cost, people, people, epsilon=0.01)


def shapes():
    tables = [table(5 + 5 * i, 100 - 4 * i) for i in range(20)]
    return lambda jm: [jm.ipf(*given) for given in tables]


def cube():
    seed, margins = table(200, 200, 200)
    return lambda jm: jm.ipf(seed, margins, list(itertools.combinations(range(3), 2)))


def allocate():
    given = world()
    return lambda jm: jm.allocate(*given)


def flows_from_stocks():
    start, offset = table(200, 200)[0] * 100, RANDOM.random((200, 200))
    end = start * RANDOM.lognormal(0, 0.02, start.shape)
    return lambda jm: jm.flows_from_stocks(start, end, offset=offset)


def fit_gravity():
    terms = RANDOM.normal(size=(200, 200, 3))
    flows = RANDOM.poisson(np.exp(2 + terms @ [0.5, -0.3, 0.1]))
    return lambda jm: jm.fit_gravity(flows, terms)


def fit_schedule():
    x = np.arange(80.0)
    rates = 0.02 * np.exp(-0.1 * x) + 0.06 * np.exp(-0.1 * (x - 20) - np.exp(-0.4 * (x - 20)))
    migrants = RANDOM.poisson(1e5 * (rates + 0.003))
    return lambda jm: jm.fit_schedule(x, migrants, np.full(80, 1e5))


def project():
    ones, rates = np.ones((200, 2, 21)), RANDOM.random((200, 200)) * (1 - np.eye(200)) / 1e4
    return lambda jm: jm.project(1e5 * ones, 0.95 * ones, 0.05 * ones[:, 0], rates, periods=16)


def simulate_counts():
    given = world()
    return lambda jm: jm.simulate_counts(jax.random.key(0), *given)


CALLS = {ipf: 4, sinkhorn: 4, shapes: 1, cube: 2.5}
CALLS |= dict.fromkeys(
    (allocate, flows_from_stocks, fit_gravity, fit_schedule, project, simulate_counts), 2
)
TARGETS = {job.__name__: target for job, target in CALLS.items()} | {"demo": 2, "study": 2}


def commands():
    from harness import DATA

    study = ["project", "--stocks", DATA / "stocks/un_2020.csv", "--wpp", DATA / "wpp2019"]
    study += ["--start", 2020, "--end", 2060, "--what-if", "USA -25% from 2030", "--out", "study"]
    return {"demo": ["demo"], "study": study}


def seconds(name, source):
    """The CPU time of a job, with the package that is in the folder `source`."""
    plain = {key: x for key, x in os.environ.items() if "CACHE" not in key and key != "XLA_FLAGS"}
    job = ["-m", "jaxmig", *commands()[name]] if name in commands() else [__file__, "--one", name]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with tempfile.TemporaryDirectory() as folder:
        variables = plain | {"PYTHONPATH": str(source), "JAXMIG_CACHE": f"{folder}/cache"}
        command = [sys.executable, *map(str, job)]
        done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    whole = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return whole if name in commands() else float(done.stdout)


def one(name):
    call = globals()[name]()
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    start = time.process_time()
    import jaxmig

    jax.block_until_ready(call(jaxmig))
    print(time.process_time() - start)


def main(names=()):
    from harness import against_target, heading  # it imports jaxmig, which `one` must time

    heading(f"First calls, against release {RELEASE}")
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxmig"], cwd=CLONE)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", release, CLONE / "jaxmig"], check=True
        )
        for name in names or TARGETS:
            # Twenty tables are set against one table of the release.
            old, new = seconds("ipf" if name == "shapes" else name, release), seconds(name, CLONE)
            what = f"{name}, {new:.2f} s against {old:.2f} s"
            against_target(what, old / new, at_least=TARGETS[name])


if __name__ == "__main__":
    one(sys.argv[2]) if sys.argv[1:2] == ["--one"] else main(sys.argv[1:])
