import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxmig as jm

BLOCS = np.array([0, 0, -1, 1, 1, -1])
POOLS = np.array([-1, 3, 3, -1, 0, 0])


def by_hand(population, preferences, quota, rounds, may_stay, blocs, pools, exempt=0, diversion=1):
    """The rounds as the paper tells them, one cell at a time: the table, and the refusals."""

    def counter(i, j):
        if i == j or blocs[i] == blocs[j] >= 0:
            return None
        return (i if quota.ndim == 2 else None, f"pool {pools[j]}" if pools[j] >= 0 else j)

    def members(j):
        return [h for h in range(6) if h == j or pools[h] == pools[j] >= 0]

    room = {None: np.inf}
    for i, j in np.ndindex(6, 6):
        if counter(i, j):
            own = [quota[h] if quota.ndim == 1 else quota[i, h] * (h != i) for h in members(j)]
            room[counter(i, j)] = sum(own)
    table = population[:, None] * preferences * exempt * (1 - np.eye(6))
    preferences = preferences - table / population[:, None]
    refused, waiting = np.zeros((6, 6)), population - table.sum(1)
    for number in range(rounds or 50):
        wishes = preferences.copy()
        for i, j in np.ndindex(6, 6):
            if number and (room[counter(i, j)] < 1e-9 or (i == j and not may_stay)):
                wishes[i, j] = 0
        wishes += np.diag(wishes.sum(1) == 0)
        applying = waiting[:, None] * wishes / wishes.sum(1, keepdims=True)
        for name in room:
            cells = np.array([[counter(i, j) == name for j in range(6)] for i in range(6)])
            demand = applying[cells].sum()
            if demand > 0:
                table += cells * applying * min(1, room[name] / demand)
                refused += cells * applying * max(0, 1 - room[name] / demand)
                room[name] = max(room[name] - demand, 0)
        waiting = np.maximum(population - table.sum(1), 0)
        if number == 0:
            table, waiting = table + np.diag((1 - diversion) * waiting), diversion * waiting
    return table + np.diag(waiting), refused


def printed(text):
    return np.array([row.split() for row in text.strip().splitlines()], float)


def test_tables_3_1_to_3_5(paper):
    result = jm.allocate(*paper)
    table_3_1 = printed("""
        515.047 2.160 0.521 0.796 1.543 1.500
        0.963 358.055 2.079 0.115 1.366 0.183
        0.843 7.749 647.368 0.008 0.176 0.031
        3.590 1.190 0.037 1336.722 1.176 0.194
        3.307 5.113 0.166 0.490 4610.953 4.677
        2.163 0.472 0.030 0.032 1.608 257.427""")
    table_3_2 = printed("""
        515.05 6.52 10.87 12.51 10.87 0.00 1.64
        358.05 4.71 16.68 10.69 10.69 5.99 0.00
        647.37 8.81 2.83 6.19 2.83 0.00 3.36
        1336.72 6.19 1.44 3.87 1.44 0.00 2.43
        4610.95 13.75 5.87 5.08 5.08 0.79 0.00
        257.43 4.31 6.59 5.94 5.94 0.65 0.00""")
    table_3_3 = printed("""
        0.00000 0.12947 0.18396 0.55248 0.26286 0.22781
        0.08867 0.00000 0.73394 0.07953 0.23279 0.02782
        0.07758 0.46445 0.00000 0.00562 0.02998 0.00472
        0.33035 0.07131 0.01295 0.00000 0.20032 0.02953
        0.30434 0.30647 0.05850 0.33996 0.00000 0.71012
        0.19907 0.02830 0.01065 0.02242 0.27405 0.00000""")
    table_3_4b = printed("""
        0 0.78 0 0 0.21 0.15
        0 0.00 0 0 0.18 0.02
        0 2.78 0 0 0.02 0.00
        0 0.43 0 0 0.16 0.02
        0 1.84 0 0 0.00 0.46
        0 0.17 0 0 0.22 0.00""")
    table_3_5a = printed("""
        515.05 1.38 0.52 0.80 1.33 1.35
        0.96 358.05 2.08 0.11 1.18 0.17
        0.84 4.96 647.37 0.01 0.15 0.03
        3.59 0.76 0.04 1336.72 1.02 0.18
        3.31 3.28 0.17 0.49 4610.95 4.22
        2.16 0.30 0.03 0.03 1.39 257.43""")
    moves = table_3_5a * (1 - np.eye(6))
    wishes = result.applications
    summary = [np.diagonal(result.preferred), wishes.sum(1), wishes.sum(0), paper[2]]
    summary += [result.arrivals, result.rejected.sum(0), result.unfilled]
    for found, published in [
        (result.preferred, table_3_1),
        (np.transpose(summary), table_3_2),
        (result.flows, moves),
        (result.rejected, table_3_4b),
        (result.satisfied, table_3_5a),
        (result.dissatisfied, np.diag([1.13, 0.2, 2.81, 0.61, 2.3, 0.39])),
        (result.table, moves + np.diag([516.18, 358.26, 650.18, 1337.33, 4613.25, 257.81])),
        (result.population, [527.04, 368.95, 653.01, 1338.77, 4618.33, 263.75]),
        ([result.flows.sum(), result.rejected.sum()], [36.85, 7.43]),
    ]:
        np.testing.assert_allclose(found, published, atol=0.01)
    np.testing.assert_allclose(result.recruitment, table_3_3, atol=5e-4)


@pytest.mark.parametrize("corridors", [False, True])
@pytest.mark.parametrize(("rounds", "may_stay"), [(2, True), (None, False)])
def test_rounds_agree_with_a_count_by_hand(world, corridors, rounds, may_stay):
    nowhere = np.full(6, -1)
    for seed, (blocs, pools) in enumerate([(nowhere, nowhere), (BLOCS, BLOCS), (BLOCS, POOLS)] * 3):
        inputs = world(seed, corridors)
        result = jm.allocate(*inputs, rounds=rounds, may_stay=may_stay, blocs=blocs, pools=pools)
        expected = by_hand(*inputs, rounds, may_stay, blocs, pools)
        np.testing.assert_allclose((result.table, result.turned_away), expected, atol=1e-9)


@pytest.mark.parametrize("corridors", [False, True])
def test_exemption_and_diversion_agree_with_a_count_by_hand(world, corridors):
    for seed, diversion in enumerate([0, 0.3, 0.3, 0.8, 1]):
        inputs = world(seed, corridors)
        exempt = np.random.default_rng(seed).uniform(-0.5, 1.2, (6, 6)).clip(0, 1)
        options = {"blocs": BLOCS, "pools": POOLS, "exempt": exempt, "diversion": diversion}
        result = jm.allocate(*inputs, **options)
        expected = by_hand(*inputs, None, False, **options)
        np.testing.assert_allclose((result.table, result.turned_away), expected, atol=1e-9)
        np.testing.assert_allclose(result.exempt, exempt * result.applications, atol=1e-12)


def test_diversion_runs_from_one_round_to_all_moving_on(paper):
    none, some, everyone = (jm.allocate(*paper, diversion=share) for share in (0.0, 0.3, 1.0))
    np.testing.assert_allclose(none.table, jm.allocate(*paper).table)
    np.testing.assert_allclose(
        everyone.table, jm.allocate(*paper, rounds=None, may_stay=False).table
    )
    rejected = none.rejected.sum()
    assert some.flows.sum() - none.flows.sum() == pytest.approx(0.3 * rejected)
    # The diverted fill the quota of EU+, which was nobody's obstacle in the first round.
    assert everyone.rejected[:, 0].sum() == 0 < everyone.turned_away[:, 0].sum()
    for share in (0.0, 0.3):
        slope = jm.quota.sensitivity(*paper, wrt="diversion", diversion=share)
        ahead, here = (jm.allocate(*paper, diversion=share + h).arrivals for h in (1e-6, 0))
        np.testing.assert_allclose(slope, (ahead - here) / 1e-6, atol=1e-6)
        assert slope.sum() == pytest.approx(rejected)


@pytest.mark.parametrize("rule", ["lottery", "entropy"])
def test_the_exempt_are_as_if_they_had_left_before(paper, rule):
    population, preferences, quota = paper
    quota = quota * [1, 0.5, 1, 1, 0, 1]
    returns = 0.25 * population[:, None] * preferences * (1 - np.eye(6))
    others = population[:, None] * preferences - returns
    expected = jm.allocate(others.sum(1), others / others.sum(1, keepdims=True), quota, rule=rule)
    result = jm.allocate(population, preferences, quota, rule=rule, exempt=0.25)
    np.testing.assert_allclose(result.table, expected.table + returns, rtol=1e-7)
    for name in ("rejected", "unfilled", "shadow_price", "divergence"):
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diversion": 30}, "share from 0 to 1: found 30"),
        ({"exempt": np.full((6, 6), np.nan)}, "nan at origin 0, destination 0"),
        ({"exempt": np.zeros(6)}, "origin: 6, destination: 6"),
        ({"diversion": 0.5, "may_stay": False}, "a diversion of 1"),
        ({"diversion": 0.5, "rule": "entropy"}, "belongs to"),
    ],
)
def test_bad_shares_are_refused(paper, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.allocate(*paper, **options)


@pytest.mark.parametrize("corridors", [False, True])
def test_derivatives_through_all_rounds(world, corridors):
    population, preferences, quota = world(1, corridors)

    @jax.jit
    def outcome(population, utility, scale):
        shares = jm.choice.logit(utility, allowed=preferences > 0, throw=False)
        places = jax.numpy.where(np.isinf(quota), np.inf, np.nan_to_num(quota, posinf=0) * scale)
        result = jm.allocate(population, shares, places, rounds=None, may_stay=False, throw=False)
        return result.table, result.divergence

    at = population, preferences, np.ones(quota.shape)
    check_grads(outcome, at, order=1, modes=["rev"], eps=1e-6)


def test_those_who_never_want_to_stay_are_sent_home():
    result = jm.allocate(np.full(6, 10), np.eye(6)[[1, 1, 2, 3, 4, 5]], 4)
    np.testing.assert_allclose(result.table[0], [6, 4, 0, 0, 0, 0])
    assert result.divergence == np.inf
