"""How time and memory grow with the regions. Each size runs in a process of its own."""

import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from harness import against_target, heading, process, timed

import jaxmig as jm


def save_world(regions, file):
    world = jm.datasets.synthetic_world(regions)
    start, end = (
        world.stocks.data[t] + np.diag(world.population.data[t] - world.stocks.data[t].sum(0))
        for t in (0, 1)
    )
    events = {name: world[name].data[0] for name in ("births", "deaths")}
    np.savez(file, start=start, end=end, offset=1 / world.distance.data, **events)


def fit(file, method, repeats):
    given = jax.device_put(dict(np.load(file)))
    timing = timed(lambda: jm.flows_from_stocks(**given, method=method).flows, int(repeats))
    Path(file).with_suffix(".txt").write_text(str(timing))


def main():
    heading("Flows from synthetic stocks, closed balance, offset 1 / distance")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "world.npz")
        for regions in (20, 200, 2000):
            save_world(regions, file)
            for method in ("minimum", "pseudo_bayes"):
                _, peak = process(__file__, file, method, 2)
                timing = file.with_suffix(".txt").read_text()
                print(f"  {regions} regions, {method}: {timing}, {peak:,.0f} MB")
                if regions == 2000:
                    against_target("peak memory, three calls", peak, at_most=2000, unit="MB")
                    _, peak = process(__file__, file, method, 0)
                    against_target("peak memory, one call", peak, at_most=2000, unit="MB")


if __name__ == "__main__":
    fit(*sys.argv[1:]) if sys.argv[1:] else main()
