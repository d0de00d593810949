import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmig as jm
from jaxmig.agents import Agents, virtual_population

KEYS = list(jax.random.split(jax.random.key(0), 3))
# Willekens (2022): Table B.6, in millions, and Tables C.3 to C.5, in a sample of a million.
B6 = [
    [489.043, 5.750, 1.376, 0.864, 2.006, 3.781],
    [1.065, 313.912, 1.231, 0.067, 0.509, 0.241],
    [4.898, 25.911, 650.471, 0.036, 0.424, 0.205],
    [10.576, 2.871, 0.038, 1338.334, 4.572, 0.577],
    [14.348, 18.465, 0.404, 1.222, 4603.390, 11.542],
    [7.625, 1.837, 0.041, 0.069, 5.129, 247.021],
]
C3 = [
    [62941, 740, 177, 111, 258, 487],
    [137, 40401, 158, 9, 66, 31],
    [630, 3335, 83717, 5, 55, 26],
    [1361, 369, 5, 172247, 588, 74],
    [1847, 2376, 52, 157, 592472, 1485],
    [981, 236, 5, 9, 660, 31792],
]
C4 = [
    [66193, 165, 116, 171, 260, 221],
    [178, 45764, 376, 43, 271, 56],
    [202, 632, 83587, 2, 17, 10],
    [349, 145, 3, 172196, 126, 17],
    [738, 707, 28, 115, 593180, 447],
    [237, 44, 4, 11, 245, 33144],
]
C5 = [
    [66287, 278, 67, 102, 199, 193],
    [124, 46082, 268, 15, 176, 24],
    [108, 997, 83317, 1, 23, 4],
    [462, 153, 5, 172040, 151, 25],
    [426, 658, 21, 63, 593445, 602],
    [278, 61, 4, 4, 207, 33131],
]


@pytest.fixture(scope="module")
def agents():
    six = jm.datasets.six_regions()
    recent = six.table.sel(year0=2015).values
    return (
        virtual_population(KEYS[0], B6, size=10**6)
        .assign(KEYS[1], "past_residence", recent.T, given="residence")
        .assign(KEYS[2], "preference", six.preferences.values, given="past_residence")
    )


@pytest.mark.parametrize(
    "names, printed",
    [
        (("birthplace", "residence"), C3),
        (("past_residence", "residence"), C4),
        (("past_residence", "preference"), C5),
    ],
)
def test_annex_c(agents, names, printed):
    gap = np.abs(np.asarray(agents.tabulate(*names)) - printed)
    assert gap[4, 4] <= 8  # the paper puts all its rounding in the largest cell
    gap[4, 4] = 0
    assert gap.max() <= 2


def test_attributes_are_independent_of_position_and_of_what_is_not_given(agents):
    persons = pd.DataFrame(agents.attributes, index=agents.id)
    assert list(persons) == ["birthplace", "residence", "past_residence", "preference"]
    by_position = pd.crosstab(persons.index // 50_000, persons.birthplace)
    assert stats.chi2_contingency(by_position).pvalue > 0.001
    codes = persons.birthplace.to_numpy()
    neighbours = np.bincount(6 * codes[:-1:2] + codes[1::2]).reshape(6, 6)
    assert stats.chi2_contingency(neighbours).pvalue > 0.001
    europe = persons[persons.residence == 0]
    recent = pd.crosstab(europe.birthplace == 0, europe.past_residence)
    assert stats.chi2_contingency(recent).pvalue > 0.001


def test_whole_persons_are_reproduced_exactly():
    for method in ("sequential", "stratified"):
        agents = virtual_population(KEYS[0], C3, method=method)
        np.testing.assert_array_equal(agents.tabulate("birthplace", "residence"), C3)
    assert (np.diff(agents.birthplace) >= 0).all()


@pytest.mark.parametrize("method", ["multinomial", "sequential"])
def test_small_samples_have_no_bias(method):
    shares = np.array([0.03, 0, 0.26, 0.71])

    def counts(key):
        return virtual_population(key, shares, "skill", size=10, method=method).tabulate("skill")

    drawn = np.asarray(jax.jit(jax.vmap(counts))(jax.random.split(KEYS[0], 40_000)))
    np.testing.assert_allclose(drawn.mean(0), 10 * shares, rtol=0.01, atol=0.005)
    assert not drawn[:, 1].any()
    if method == "multinomial":
        np.testing.assert_allclose(drawn.var(0), 10 * shares * (1 - shares), rtol=0.03)
    else:
        assert (np.abs(drawn - 10 * shares) < 1).all()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: virtual_population(KEYS[0], B6), "whole numbers"),
        (lambda: virtual_population(KEYS[0], B6, "residence", size=5), "2 axes"),
        (lambda: virtual_population(KEYS[0], B6, size=7_800_000_000), "simulate_counts"),
        (lambda: virtual_population(KEYS[0], [[1, -1]], size=5), "birthplace 0, residence 1"),
        (lambda: Agents({"residence": [0, 1], "skill": [0]}), "one value a person"),
        (lambda: Agents({"residence": [0, 3]}, {"residence": 2}), "from 0 to 1"),
        (lambda: Agents({"residence": ["MEX"]}), "whole numbers"),
        (lambda: Agents({"a": [0, 1]}).assign(KEYS[0], "b", [[1], [0]], given="a"), "at a 1"),
        (lambda: Agents({"a": [0, 1]}).assign(KEYS[0], "b", [[1], [1]], given="c"), "'a'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()
