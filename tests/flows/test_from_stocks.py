import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmig as jm

NAMES = ("start", "end", "births", "deaths")
PLAIN, NATURAL = (
    [jm.datasets.abel_example(natural_change=change)[name].to_numpy() for name in NAMES]
    for change in (False, True)
)
OFFSET = np.random.default_rng(0).uniform(0.1, 1, (4, 4))
FITTED = ["minimum", "independent", "pseudo_bayes"]
MOVES = 1 - np.eye(4)
OPEN = 1 - np.eye(4, k=3)  # no way from A to D


def random_world(seed):
    rng = np.random.default_rng(seed)
    ring = np.roll(np.eye(4), 1, axis=0)
    abroad = rng.uniform(1, 100, (2, 4, 4)) * ((rng.random((2, 4, 4)) < 0.7) + ring)
    start, end = abroad + np.diag(rng.uniform(500, 5000, 4))
    return start, end, rng.uniform(0, 60, 4), rng.uniform(0, 60, 4)


def test_abel_table_2():
    result = jm.flows_from_stocks(*PLAIN, method="independent")
    flows = [[0, 138, 127, 17], [160, 0, 101, 23], [93, 67, 0, 47], [35, 39, 34, 0]]
    born_in_b = [[7, 42, 6, 0], [67, 421, 63, 4], [6, 38, 6, 0], [1, 4, 1, 0]]
    np.testing.assert_allclose(result.flows, flows, atol=0.5)
    np.testing.assert_allclose(result.by_birthplace()[1], born_in_b, atol=0.5)


def test_abel_table_4():
    result = jm.flows_from_stocks(*PLAIN, method="minimum")
    flows = [[0, 0, 50, 0], [35, 0, 25, 0], [10, 10, 0, 0], [10, 10, 0, 0]]
    born_in_b = [[55, 0, 0, 0], [25, 505, 25, 0], [0, 0, 50, 0], [0, 0, 0, 5]]
    np.testing.assert_allclose(result.flows, flows, atol=1e-9)
    np.testing.assert_allclose(result.by_birthplace()[1], born_in_b, atol=1e-9)


def test_abel_tables_6_and_7():
    result = jm.flows_from_stocks(*NATURAL, method="minimum", balance="open_2012")
    table_6 = {
        "deaths": [
            [60.6, 4.2, 0.6, 0],
            [3.3, 23.1, 2.8, 0.2],
            [4.9, 1.7, 45.5, 1.6],
            [1.2, 1, 1.1, 8.2],
        ],
        "exits": [[0, 0, 0, 0], [2.3, 26.2, 2, 0], [0, 0, 0, 0], [0.4, 0.4, 0.3, 2.3]],
        "entries": [[13.8, 1.4, 0.1, 0], [0, 0, 0, 0], [3.2, 1.6, 32.1, 1.6], [0, 0, 0, 0]],
        "start": [
            [939.4, 95.8, 9.4, 0],
            [49.4, 505.7, 45.1, 4.8],
            [75.2, 38.3, 754.6, 38.4],
            [18.4, 23.5, 18.6, 189.5],
        ],
        "end": [
            [966.2, 58.6, 9.9, 10],
            [45, 520, 40, 0],
            [66.8, 73.4, 697.9, 68.4],
            [30, 30, 20, 170],
        ],
    }
    for name, published in table_6.items():
        np.testing.assert_allclose(getattr(result.account, name), published, atol=0.06)
    flows = [[0, 9, 0, 4], [27, 0, 0, 10], [0, 36, 0, 26], [12, 11, 1, 0]]
    born_in_c = [[66.8, 4.5, 0, 3.9], [0, 38.3, 0, 0], [0, 30.5, 697.9, 26.2], [0, 0, 0, 38.4]]
    np.testing.assert_allclose(result.flows, flows, atol=0.5)
    np.testing.assert_allclose(result.by_birthplace()[2], born_in_c, atol=0.06)


@pytest.mark.parametrize("balance", ["closed", "open"])
@pytest.mark.parametrize(
    ("method", "offset"), [(m, None) for m in FITTED] + [("pseudo_bayes", OFFSET)]
)
@given(seed=st.integers(0, 2**32 - 1))
def test_the_account_closes(method, offset, balance, seed):
    start, end, births, deaths = random_world(seed)
    weight = np.random.default_rng(seed).random((4, 4))
    result = jm.flows_from_stocks(
        start, end, births, deaths, method=method, balance=balance, offset=offset, weight=weight
    )
    a, cube = jax.device_get((result.account, result.by_birthplace()))
    table = np.asarray(result.account_table())
    assert cube.min() >= 0
    for got, expected in [
        (cube.sum(2) + a.deaths + a.exits - a.start_adjustment, start),
        (cube.sum(1) + a.births + a.entries - a.end_adjustment, end),
        (a.births.sum(0), births),
        (a.deaths.sum(0), deaths),
        (cube.sum(0) * MOVES, result.flows),
        (np.einsum("iij->ij", cube) * MOVES, result.outward),
        (np.einsum("jij->ij", cube) * MOVES, result.returning),
        (result.outward + result.returning + result.transit, result.flows),
        (table.sum(1)[:4], start.sum(0)),
        (table.sum(0)[:4], end.sum(0)),
    ]:
        np.testing.assert_allclose(got, expected, atol=1e-7)


@pytest.mark.parametrize("offset", [OFFSET, OFFSET + 1e4 * np.eye(4), OFFSET * OPEN])
def test_the_offset_is_honoured_as_pot_does(offset):
    cubes = {
        m: jm.flows_from_stocks(*PLAIN, method=m, offset=offset).by_birthplace() for m in FITTED
    }
    cost = -np.log(np.maximum(offset, 1e-300))
    for k, (start, end) in enumerate(zip(*PLAIN[:2], strict=True)):
        for method, stay in (("minimum", np.minimum(start, end)), ("independent", 0 * start)):
            rows, cols, expected = start - stay, end - stay, np.diag(stay)
            live = np.ix_(rows > 0, cols > 0)
            expected[live] += ot.sinkhorn(
                rows[rows > 0], cols[cols > 0], cost[live], 1, stopThr=1e-10, numItermax=10**6
            )
            np.testing.assert_allclose(cubes[method][k], expected, atol=1e-7)
    mixed = 0.87 * cubes["minimum"] + 0.13 * cubes["independent"]
    np.testing.assert_allclose(cubes["pseudo_bayes"], mixed, atol=1e-7)


def test_the_direct_methods():
    start, end = np.array([[90, 10], [6, 50]]), np.array([[85, 15], [4, 52]])
    for method, expected in {
        "difference": [[0, 5], [0, 0]],
        "difference_return": [[0, 7], [0, 0]],
        "rates": [[0, 14 * 10 / 16], [14 * 6 / 16, 0]],
    }.items():
        result = jm.flows_from_stocks(start, end, method=method)
        np.testing.assert_allclose(result.flows, expected)
        np.testing.assert_allclose(result.by_birthplace().sum(0), expected)


@pytest.mark.parametrize(("balance", "shut"), [("closed", 1), ("open", OPEN)])
def test_derivatives_agree_with_finite_differences(balance, shut):
    def total(start, end, births, offset, weight):
        result = jm.flows_from_stocks(
            start, end, births, NATURAL[3], balance=balance, offset=offset * shut, weight=weight
        )
        return jnp.sum(OFFSET * result.flows**2)

    rng, h = np.random.default_rng(0), 1e-6
    x = (*NATURAL[:3], OFFSET, np.float64(0.8))
    both = jax.jit(jax.value_and_grad(total, range(5)))
    for i, gradient in enumerate(both(*x)[1]):
        step = x[i] * rng.normal(size=np.shape(x[i]))
        above, below = (both(*x[:i], x[i] + s * step, *x[i + 1 :])[0] for s in (h, -h))
        np.testing.assert_allclose(np.sum(gradient * step), (above - below) / (2 * h), rtol=1e-5)


def test_batches_agree_with_single_periods():
    worlds = [[random_world(2 * period + sex) for sex in range(2)] for period in range(3)]
    stacked = [np.array([[world[i] for world in row] for row in worlds]) for i in range(4)]
    batch = jm.flows_from_stocks(*stacked, balance="open")
    mapped = jax.vmap(lambda *x: jm.flows_from_stocks(*x, balance="open"))(*stacked)
    single = jm.flows_from_stocks(*worlds[2][1], balance="open")
    for result in (batch, mapped):
        np.testing.assert_allclose(result.transit[2, 1], single.transit, atol=1e-9)
        np.testing.assert_allclose(result.account_table()[2, 1], single.account_table(), atol=1e-9)
    stacked[0][1, 0, 2, 3] = -1
    status = jm.flows_from_stocks(*stacked, balance="open", throw=False).converged
    assert status.sum() == 5 and not status[1, 0]
    with pytest.raises(jm.InputError, match=r"member \[1, 0\].*birthplace 2, residence 3"):
        jm.flows_from_stocks(*stacked, balance="open")


def test_no_cube_is_built():
    def total(start, end, offset):
        return jm.flows_from_stocks(start, end, offset=offset, throw=False).flows.sum()

    # The largest arrays are ten trial steps for each of two pools.
    table = jax.ShapeDtypeStruct((1057, 1057), float)
    program = str(jax.make_jaxpr(jax.grad(total, (0, 1, 2)))(table, table, table))
    shapes = re.findall(r"\w\[([\d,]+)\]", program)
    largest = max(math.prod(map(int, shape.split(","))) for shape in shapes)
    assert 1057**2 <= largest <= 20 * 1057**2


def test_births_beyond_the_natives_come_from_the_whole_column():
    start, end, births, deaths = (x.copy() for x in NATURAL)
    end[3, 3], births[3] = 20, 30
    account = jm.flows_from_stocks(start, end, births, deaths, balance="open").account
    np.testing.assert_allclose(account.births[:, 3], 30 * end[:, 3] / end[:, 3].sum())
    assert account.end.min() >= 0


@pytest.mark.parametrize("nobody_abroad", [False, True])
def test_a_country_without_foreign_born(nobody_abroad):
    start, end, births, deaths = (x.copy() for x in NATURAL)
    start[:3, 3], end[3] = 0, end[3] / 3
    if nobody_abroad:
        start[3, :3] = end[3, :3] = end[:3, 3] = 0
    result = jm.flows_from_stocks(start, end, births, deaths)
    account, cube = result.account, result.by_birthplace()
    assert abs(account.out_of_reach[3]) > 1 and cube.min() >= 0
    np.testing.assert_allclose(cube.sum(2), account.start, atol=1e-8)
    np.testing.assert_allclose(cube.sum(1), account.end, atol=1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"end": np.ones((3, 3))}, r"`end` has shape \(3, 3\)"),
        ({"births": [1, 2, np.nan, 4]}, "`births`.*residence 2"),
        ({"deaths": [1, 2, 3, 4000]}, "Residence 3 has 4,000 deaths"),
        ({"weight": 1.5}, "`weight`"),
        ({"method": "best"}, "choose from 'minimum'"),
        ({"method": "rates", "offset": OFFSET}, "cannot use an `offset`"),
        ({"offset": OFFSET + np.diag([np.inf] * 4)}, "pull of staying"),
        ({"offset": OFFSET * MOVES}, "born in 0.*pull of staying"),
        (
            {"offset": np.eye(4), "method": "minimum"},
            "born in 0: .* (from origin|to destination) .",
        ),
        ({"end": None}, "both `start` and `end`"),
        (
            {"end": NATURAL[1] * (1 + 9 * np.eye(4)[::-1]), "balance": "open_2012"},
            'negative.*"open"',
        ),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(jm.InputError, match=message):
        jm.flows_from_stocks(**(dict(zip(NAMES, NATURAL, strict=True)) | changes))


def test_the_minimum_method_ignores_the_offsets_diagonal():
    flows = [
        jm.flows_from_stocks(*NATURAL, method="minimum", offset=OFFSET + np.diag([own] * 4)).flows
        for own in (0, np.inf)
    ]
    np.testing.assert_array_equal(*flows)
