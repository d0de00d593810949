import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays
from hypothesis.strategies import floats
from numpy.testing import assert_allclose

import jaxmig as jm
from jaxmig.measures import residual_migration


def numbers(text):
    return np.array(text.split(), float)


def test_vital_statistics_give_alabamas_net_migration_of_the_1960s():
    # Bogue, Hinze and White (1982), as in migest's manual.
    net = residual_migration(
        [515483, 467648, 1159548, 1124061],
        [483882, 426452, 1298342, 1235489],
        births=[126886, 131767, 224034, 236481],
        deaths=[51449, 58845, 86880, 123220],
        method="vital",
    )
    assert net.tolist() == [-107038, -114118, 1640, -1833]


# Greater Bombay's men in 1941 and 1951: United Nations, Manual VI, Table 24.
BOMBAY_1941 = numbers(
    "77135 85434 79185 82603 126247 155344 138843 109356 81626 47062 36908 15134 25094 0 0"
)
BOMBAY_1951 = numbers(
    "nan nan 132870 170227 263971 253964 195373 151259 118383 76421 65897 32265 22248 9655 10100"
)
BOMBAY_RATIOS = numbers(
    "nan nan .9087 .9573 .9471 .9308 .9223 .9161 .9047 .885 .8548 .8122 .7535 .6726 .3866"
)
BOMBAY = {  # the first is the Manual's; the others are those of migest's manual
    "forward": "62777 88441 188975 177077 78935 8948 -7228 -20359 -3877 -5959 -5562 -524 399",
    "reverse": "69085 92386 199530 190242 85585 9768 -7990 -23005 -4535 -7337 -7382 -779 1031",
    "average": "65931 90413 194252 183659 82260 9358 -7609 -21682 -4206 -6648 -6472 -652 715",
}


@pytest.mark.parametrize("method", BOMBAY)
def test_life_table_ratios_give_the_manuals_table_for_bombay(method):
    net = residual_migration(
        BOMBAY_1941, BOMBAY_1951, survival=BOMBAY_RATIOS, steps=2, method=method
    )
    assert np.isnan(net[:2]).all()
    assert_allclose(net[2:], numbers(BOMBAY[method]), atol=0.51)


def test_census_ratios_give_the_published_table_for_manilas_women_and_girls():
    # United Nations (1992), Preparing Migration Data for Subnational Projections, Table 6.
    start = [
        "2218377 2114832 1669435 1429547 1264441 1000981 791473 725906 552585 508045 344745 "
        "235536 199118 369795 0 0",
        "80275 70875 63250 85618 75793 60037 34813 31927 24297 20207 13714 9366 7921 11114 0 0",
    ]
    end = [
        "2871594 2893681 2478426 2096954 1624113 1271238 1063783 958013 752922 656332 513635 "
        "404713 302336 196716 141689 207990",
        "85870 83054 79489 101410 90410 56055 44648 36963 28873 23678 19063 14484 10205 6405 3746 "
        "4779",
    ]
    published = numbers(
        "-236 -8938 -10196 31134 28877 -20082 -19117 -20497 -4244 -5189 -3521 -1613 -1822 -1417 "
        "-1890 -1472"
    )
    counts = (np.array([[numbers(row)] for row in rows]) for rows in (start, end))
    net = residual_migration(*counts, survival="census", nation=0, steps=2, mothers=True)[1, 0]
    assert_allclose(net[2:], published[2:], atol=0.51)
    assert_allclose(net[:2], published[:2], atol=3.5)
    assert_allclose(net[:2], [-235, -8935], atol=0.51)  # migest's


# Men in 1950 and 1955, in thousands, from the UN's spreadsheet by which DemoTools tests itself.
MEN = [
    "835 671 570.999 544 552 550 513 487.998 432.002 378.001 338.001 295.999 263.001 220.999 156 "
    "92.001 42.204 18.001 4.331 0.639 0.07",
    "989.592 880.029 697.435 575.575 561.146 595.087 582.08 544.567 507.247 440.909 373.935 "
    "316.617 265.548 235.035 182.951 110.75 57.555 18.737 5.459 0.807 0.065",
]
MEN_RATIOS = numbers(
    ".95557549 .9921273 .99594764 .99510483 .99178483 .99134461 .99100899 .98929784 .98473229 "
    ".97588706 .96048519 .93812765 .90615821 .8622277 .8047363 .71333856 .596832 .44396816 "
    ".30330032 .18642771 .09116625"
)
WOMEN = numbers("534 557.999 564 521.001 478.001 410.999 352.999") + numbers(
    "562.978 556.695 589.153 595.677 545.622 488.336 410.687"
)
FERTILITY = numbers("50.369 202.131 206.141 149.211 87.253 31.052 2.843") / 1000
DEMOTOOLS = {
    "forward": "1.78993 51.6027 29.15413 7.37114 21.61505 47.86478 37.02506 37.05721 26.69961 "
    "19.32384 10.87064 -0.47108 -2.67392 8.26825 5.10508 -0.53082 2.64586 -0.00023 -0.00071 "
    "-0.00042 0.00036",
    "cohort": "27.73458 40.51021 18.30131 14.54682 34.88883 42.63295 37.22487 32.08145 23.23346 "
    "15.32656 5.30281 -1.64767 3.0477 7.2976 2.53117 1.39818 1.71225 -0.00082 -0.00113",
    "time": "3.57986 99.65372 -40.94163 55.48348 -11.79757 107.42501 -32.40904 106.17661 -51.15632 "
    "88.57047 -63.32935 58.46884 -58.32987 66.83013 -43.57047 30.01887 -12.6245 5.60441 -1.70124 "
    "0.31632",
}


@pytest.mark.parametrize("method", DEMOTOOLS)
def test_the_three_methods_of_demotools_agree_with_it_below_the_open_group(method):
    boys = 2.5 * WOMEN @ FERTILITY * 1.058 / 2.058
    net = residual_migration(*map(numbers, MEN), survival=MEN_RATIOS, births=boys, method=method)
    assert_allclose(net[: len(numbers(DEMOTOOLS[method]))], numbers(DEMOTOOLS[method]), atol=2e-5)


def a_step_older(people, born):
    return np.r_[born, people[:-2], people[-2:].sum()]


@given(arrays(float, (3, 5), elements=floats(0.05, 1)))
def test_each_method_recovers_migrants_who_move_when_it_assumes(draws):
    start, moves, ratios = 100 * draws[0], 4 * draws[1] - 0.1, draws[2]
    stayers = ratios * a_step_older(start, 50)

    def found(method, gained):
        return residual_migration(
            start, stayers + gained, survival=ratios, births=50, method=method
        )

    assert_allclose(found("forward", moves), moves, atol=1e-9)
    assert_allclose(found("reverse", ratios * moves), moves, atol=1e-9)
    at_both_ends = (moves + ratios * a_step_older(moves, 0)) / 2
    assert_allclose(found("time", at_both_ends), moves, atol=1e-9)
    assert_allclose(found("cohort", ratios**0.5 * moves).sum(), moves.sum(), atol=1e-9)


@given(arrays(float, (2, 3, 5), elements=floats(1, 1e6)))
def test_census_ratios_leave_no_net_migration_in_the_regions_together(counts):
    net = residual_migration(*counts, survival="census", births=[5.0, 6, 7], method="average")
    assert_allclose(net.sum(0), 0, atol=1e-8 * max(1, np.abs(net).max()))


def test_derivatives_are_finite_at_an_empty_cohort_and_without_births():
    def total(ratios):
        end = np.array([7.0, 9, 0, 4])
        return residual_migration([10, 0, 3, 2], end, survival=ratios, method="reverse")[1:].sum()

    assert_allclose(jax.grad(total)(np.array([1, 0.9, 0, 0.5])), [0, -9 / 0.81, 0, -4 / 0.25])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survival": None}, "needs `survival`"),
        ({"survival": [1, 1]}, "must broadcast"),
        ({"survival": [1, -1, 1, 1]}, "found -1 at age 1"),
        ({"survival": "census"}, "two regions"),
        ({"method": "vital"}, "needs `births` and `deaths`"),
        ({"method": "cohort", "steps": 2}, "as long as an age group"),
        ({"steps": 4}, "from 1 to"),
        ({"steps": 2, "births": 5}, "last axis of 2"),
        ({"mothers": True}, "sex, age"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jm.InputError, match=message):
        residual_migration([4, 3, 2, 1], [4, 3, 2, 1], **({"survival": 0.9} | options))
