"""The entropy rule against a general convex solver, and its Jacobian against finite differences.

The world is the 200 countries of 2015-20, with quotas of 90% of the arrivals of 2010-15.
"""

import cvxpy as cp
import numpy as np
from harness import DATA, against_target, heading, timed
from scipy import sparse

import jaxmig as jm
from jaxmig import io, tables

SCENARIOS = 2000


def world():
    flows = io.read_flows(DATA / "flows" / "abel_cohen.csv.gz")
    people = io.read_population(DATA / "world" / "demography.csv", 2015)
    preferences = tables.revealed_preferences(flows, people, year0=2015)
    countries = preferences.origin.values
    quota = 0.9 * tables.arrivals_as_quotas(flows, 2010, regions=countries)
    return people.sel(region=countries).values, preferences.values, quota.values


def convex_program(population, preferences, quota):
    """The same problem, scaled so that a general solver can cope, and a reader of its table.

    The unknowns are the ratios of the non-zero cells to their preferred values.
    """
    preferred = population[:, None] * preferences
    origin, destination = np.nonzero(preferred)
    persons, cells, moves = (
        preferred[origin, destination],
        np.arange(len(origin)),
        origin != destination,
    )
    shape = len(population), len(cells)
    leaving = np.bincount(origin, persons * moves)
    rows = sparse.csr_array((persons / leaving[origin], (origin, cells)), shape)
    columns = sparse.csr_array((persons * moves / quota[destination], (destination, cells)), shape)
    ratio = cp.Variable(len(cells))
    objective = cp.Minimize(persons / persons[moves].mean() @ (-cp.entr(ratio) - ratio + 1))
    problem = cp.Problem(objective, [rows @ ratio == rows.sum(1), columns @ ratio <= 1])

    def table():
        return sparse.coo_array((persons * ratio.value, (origin, destination))).toarray()

    return problem, table


def misplaced(table, exact):
    """The summed error of the flows, as a share of all migrants."""
    moves = ~np.eye(len(exact), dtype=bool)
    return np.abs(table - exact)[moves].sum() / exact[moves].sum()


def optimality_gap(result, population, preferences, quota):
    """The largest relative violation of the optimality conditions, worked out in NumPy."""
    price, home = np.asarray(result.shadow_price), np.eye(len(quota), dtype=bool)
    weight = preferences * np.exp(-np.where(home, 0, price))
    table = population[:, None] * weight / weight.sum(1, keepdims=True)
    excess = table.sum(0, where=~home) / quota - 1
    worst = np.where(price > 0, np.abs(excess), excess).max()
    return max(worst, -price.min(), misplaced(np.asarray(result.table), table))


def solve(inputs):
    heading("The entropy rule, 200 countries")
    ours = timed(lambda: jm.allocate(*inputs, rule="entropy"), repeats=25)
    exact = np.asarray(ours.result.table)
    binding, gap = np.count_nonzero(ours.result.shadow_price), optimality_gap(ours.result, *inputs)
    print(f"  jaxmig: {ours}; {binding} quotas bind; optimality conditions hold to {gap:.0e}")
    seconds = []
    for solver, options in ((cp.CLARABEL, {}), (cp.SCS, {"time_limit_secs": 5})):
        problem, table = convex_program(*inputs)
        turns = []
        try:
            for _ in range(3):
                problem.solve(solver=solver, warm_start=False, **options)
                turns.append(problem.solver_stats.solve_time)
        except cp.SolverError:
            print(f"  CVXPY with {solver}: no solution")
            continue
        error, alone = misplaced(table(), exact), np.median(turns)
        print(f"  CVXPY with {solver}: {alone:.2f} s solving, {problem.status}, error {error:.0e}")
        seconds.append(alone)
    against_target(
        "over the quicker peer, set-up not counted", min(seconds) / ours.warm, at_least=100
    )


def jacobian(inputs):
    heading("The 200 x 200 Jacobian of arrivals with respect to quotas")
    population, preferences, quota = inputs
    step = 1e-7 * quota
    shifted = np.vstack([quota, quota + np.diag(step)])

    def looped():
        return np.array([jm.allocate(*inputs[:2], q, rule="entropy").arrivals for q in shifted])

    def batched():
        return jm.quota.sweep(population, preferences, shifted, rule="entropy").arrivals

    ours = timed(lambda: jm.quota.sensitivity(*inputs, rule="entropy"))
    print(f"  exact: {ours}")
    for name, peer in (("one solve at a time", looped), ("all solves in one batch", batched)):
        timing = timed(peer, repeats=3)
        arrivals = np.asarray(timing.result)
        error = np.abs((arrivals[1:] - arrivals[0]).T / step - ours.result).max()
        print(f"  forward differences, {name}: {timing}; largest difference {error:.0e}")
        against_target(f"over {name}", timing.warm / ours.warm, at_least=10)


def sweeps(inputs):
    heading(f"{SCENARIOS:,} quota scenarios, 200 countries")
    population, preferences, quota = inputs
    quotas = quota * np.random.default_rng(0).uniform(0.7, 1.3, (SCENARIOS, len(quota)))
    for rule in ("lottery", "entropy"):
        timing = timed(lambda r=rule: jm.quota.sweep(population, preferences, quotas, rule=r), 1)
        print(f"  {rule}: {timing}")


def main():
    inputs = world()
    solve(inputs)
    jacobian(inputs)
    sweeps(inputs)


if __name__ == "__main__":
    main()
