"""The scaling kernel and the flow estimator on the real 200 countries, beside their peers.

`--quick` leaves out the two peers that take many seconds.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numba
import numpy as np
import ot
from harness import DATA, against_target, heading, in_turn, process, timed

import jaxmig as jm

ACCURACY = 0.01  # persons in any cell
MOVES = ~np.eye(200, dtype=bool)


def real_world():
    stocks = jm.io.read_stocks(DATA / "stocks/un_2020.csv")
    demography = jm.io.read_demography(DATA / "world/demography.csv")
    period = jm.tables.period_stocks(stocks, demography, 2015, 2020, merge={"TWN": "CHN"})
    countries = period.residence.values
    distance = jm.tables.great_circle_distances(jm.io.read_capitals(DATA / "world/capitals.csv"))
    offset = jm.tables.distance_offset(distance, countries).to_numpy()
    flows = jm.io.read_flows(DATA / "flows/abel_cohen.csv.gz").sel(
        origin=countries, destination=countries
    )
    people = demography.population.sum("sex").sel(region=countries)
    with_stayers = [
        flows.loc[year].data + np.diag(people.loc[year].data - flows.loc[year].data.sum(1))
        for year in (2010, 2015)
    ]
    return {name: jnp.asarray(period[name].data) for name in period}, offset, with_stayers


def loosest(solve, exact):
    """The loosest stopping rule, by powers of ten, at which a peer is accurate enough."""
    for threshold in 10.0 ** -np.arange(0, 8):
        if np.abs(solve(threshold) - exact).max() <= ACCURACY:
            return threshold
    raise RuntimeError("The peer never reaches the accuracy.")


def gradient_cost(table_of, *arguments):
    weights = np.random.default_rng(0).random((200, 200))

    def loss(*arguments):
        return jnp.sum(weights * table_of(*arguments))

    value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    alone, together = in_turn(lambda: value(*arguments), lambda: both(*arguments))
    print(f"  value {alone}; with its gradient {together}")
    against_target("value and gradient / value", together.warm / alone.warm, at_most=4)


@numba.njit
def live_cells_only(offset, rows, cols):
    """The limit for a program that is written for one CPU core, and knows which cells are live."""
    flows = np.zeros_like(offset)
    for k in range(len(rows)):
        origins, destinations = np.flatnonzero(rows[k]), np.flatnonzero(cols[k])
        cells, wanted = offset[origins][:, destinations], cols[k][destinations]
        a, b, gap = np.empty(len(origins)), wanted.copy(), np.inf
        while gap > ACCURACY:
            pull = np.zeros(len(destinations))
            for i in range(len(origins)):
                push = 0.0
                for j in range(len(destinations)):
                    push += cells[i, j] * b[j]
                a[i] = rows[k, origins[i]] / push
                for j in range(len(destinations)):
                    pull[j] += a[i] * cells[i, j]
            gap = 0.0
            for j in range(len(destinations)):
                gap += abs(b[j] * pull[j] - wanted[j])
                b[j] = wanted[j] / pull[j]
        for i in range(len(origins)):
            for j in range(len(destinations)):
                flows[origins[i], destinations[j]] += a[i] * cells[i, j] * b[j]
    return flows


@jax.jit
def ott_table(cost, rows, cols, threshold):
    from ott.geometry.geometry import Geometry
    from ott.solvers import linear

    total = rows.sum()
    options = {"threshold": threshold / total, "lse_mode": False}
    solved = linear.solve(Geometry(cost, epsilon=1.0), rows / total, cols / total, **options)
    return total * solved.matrix


def by_ott(cost, rows, cols, threshold):
    """ott-jax on the tables that POT gets, each padded to a power of 4 to limit the shapes."""

    def live(margin):
        size = 4 ** np.ceil(np.log(np.count_nonzero(margin)) / np.log(4) - 1e-9)
        return np.argsort(margin == 0, kind="stable")[: int(size)]

    flows, solved = np.zeros_like(cost), []
    for r, c in zip(rows, cols, strict=True):
        i, j = live(r), live(c)
        solved.append((np.ix_(i, j), ott_table(cost[np.ix_(i, j)], r[i], c[j], threshold)))
    for cells, table in solved:
        flows[cells] += np.asarray(table)
    return flows


def cube(period, offset, quick):
    heading("200 x 200 x 200: minimum method, offset 1 / distance, 2015-20, from balanced stocks")
    account = jm.flows_from_stocks(**period).account
    start, end, seed = account.start, account.end, jnp.asarray(offset)
    rows, cols = np.maximum(np.asarray(start - end), 0), np.maximum(np.asarray(end - start), 0)
    cols *= rows.sum(1, keepdims=True) / cols.sum(1, keepdims=True)
    cost = -np.log(offset)

    def fit(seed, start, end):
        return jm.flows_from_stocks(start, end, method="minimum", balance="open", offset=seed).flows

    def pot(threshold):
        flows = np.zeros_like(cost)
        for r, c in zip(rows, cols, strict=True):
            live = np.ix_(r > 0, c > 0)
            flows[live] += ot.sinkhorn(r[r > 0], c[c > 0], cost[live], 1, stopThr=threshold)
        return flows

    exact = pot(1e-7)
    threshold = loosest(pot, exact)
    ours, peer = in_turn(lambda: fit(seed, start, end), lambda: pot(threshold))
    print(f"  jaxmig {ours}, largest error {np.abs(ours.result - exact).max():.1e} persons")
    print(f"  POT    {peer}, largest error {np.abs(peer.result - exact).max():.1e} persons")
    against_target("speed-up on POT", peer.warm / ours.warm, at_least=20)
    limit = timed(lambda: live_cells_only(offset, rows, cols), 49)
    print(f"  Numba  {limit}, largest error {np.abs(limit.result - exact).max():.1e} persons")
    bare = jax.jit(lambda m, x: jax.lax.fori_loop(0, 100, lambda _, x: x @ m, x))
    stochastic = seed / seed.sum(0)
    product = timed(lambda: bare(stochastic, start)).warm / 100
    print(
        f"  as long as {ours.warm / product:.0f} bare 200 x 200 products of {product * 1e3:.2f} ms"
    )
    gradient_cost(fit, seed, start, end)
    whole = timed(lambda: jm.flows_from_stocks(**period, method="minimum", offset=seed), 19)
    print(f"  with the closed balance first: {whole}")
    print(f"  and by pseudo-Bayes: {timed(lambda: jm.flows_from_stocks(**period, offset=seed))}")
    if not quick:
        import humanleague

        threshold = loosest(lambda threshold: by_ott(cost, rows, cols, threshold), exact)
        peer = timed(lambda: by_ott(cost, rows, cols, threshold), 5)
        error = np.abs(peer.result - exact).max()
        print(f"  ott-jax, on the pruned tables {peer}, largest error {error:.1e}")
        whole, axes = np.tile(offset, (200, 1, 1)), [np.array([0, 1]), np.array([0, 2])]
        peer = timed(lambda: humanleague.ipf(whole, axes, [rows, cols])[0].sum(0), 0)
        error = np.abs(peer.result - exact).max()
        print(f"  humanleague, on the whole cube, once {peer}, largest error {error:.1e}")


def stayers(earlier, later, quick):
    heading("200 x 200 with stayers: the 2010-15 table fitted to the 2015-20 margins")
    rows, cols, total = later.sum(1), later.sum(0), later.sum()
    cost = -np.log(np.maximum(earlier, 1e-300))
    given = jax.device_put((earlier, rows, cols))

    def fit(seed, rows, cols):
        return jm.ipf(seed, [rows, cols]).table

    def pot(threshold):
        return ot.sinkhorn(rows, cols, cost, 1, stopThr=threshold, numItermax=10**6)

    exact = pot(1e-5)
    threshold = loosest(pot, exact)
    ours, peer = in_turn(lambda: fit(*given), lambda: pot(threshold))
    print(f"  jaxmig {ours}, largest error {np.abs(ours.result - exact).max():.1e} persons")
    print(f"  POT    {peer}, largest error {np.abs(peer.result - exact).max():.1e} persons")
    against_target("speed-up on POT", peer.warm / ours.warm, at_least=50)
    gradient_cost(fit, *given)

    with warnings.catch_warnings(record=True, action="always") as warned:
        defaults = {
            "jaxmig": ours.result,
            "POT": total * ot.sinkhorn(rows / total, cols / total, cost, 1),
        }
    for warning in warned:
        print(f"  at its defaults, POT warns: {warning.message}")
    if not quick:
        import humanleague
        from ott.geometry.geometry import Geometry
        from ott.solvers import linear

        solved = linear.solve(Geometry(jnp.asarray(cost), epsilon=1.0), rows / total, cols / total)
        print(f"  at its defaults, ott-jax reports converged={bool(solved.converged)}")
        defaults["ott-jax"] = total * solved.matrix
        defaults["humanleague"] = humanleague.ipf(
            earlier, [np.array([0]), np.array([1])], [rows, cols]
        )[0]
    print(f"  migrants misplaced at default settings, of {exact[MOVES].sum():,.0f}:")
    for name, table in defaults.items():
        wrong = np.abs(np.asarray(table) - exact)[MOVES].sum()
        print(f"    {name}: {wrong:,.2f} ({wrong / exact[MOVES].sum():.2%})")


def command():
    heading("jaxmig flows, six UN periods, a new process")
    with tempfile.TemporaryDirectory() as folder:
        seconds, peak = process(
            *("-m", "jaxmig", "flows", DATA / "stocks/un_2020.csv", "--merge", "TWN=CHN"),
            *("--demography", DATA / "world/demography.csv", "--out", Path(folder, "flows.csv")),
        )
    against_target("time", seconds, at_most=10, unit="s")
    against_target("peak memory", peak, at_most=700, unit="MB")


def main(quick=False):
    period, offset, (earlier, later) = real_world()
    cube(period, offset, quick)
    stayers(earlier, later, quick)
    command()


if __name__ == "__main__":
    main("--quick" in sys.argv)
