import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxmig as jm
from jaxmig import measures

PAST, RECENT = jm.datasets.six_regions().table.values
US_1975 = np.array(
    [
        [43123, 462, 1800, 753],
        [350, 51136, 1845, 1269],
        [695, 1082, 67095, 1141],
        [287, 677, 1120, 37902],
    ]
)
WEST = {"arrivals": [473, 1144, 1024, 40028], "departures": [237, 669, 1085, 40028], "region": 3}
# Buettner and Muenz (2018), Table 3, which has the destinations in its rows.
WORLD = np.array(
    [
        [2137220, 273181, 149471, 9593, 58971, 4298],
        [496900, 17936086, 247866, 88152, 313592, 36474],
        [1310977, 5417949, 2965269, 833687, 1337035, 175129],
        [6152, 58334, 12697, 333498, 231863, 1448],
        [408192, 5694015, 74908, 2079202, 121582, 33253],
        [85306, 1108068, 105196, 14964, 47951, 169342],
    ]
).T


def test_information_figures_of_willekens_2022():
    independent = np.outer(RECENT.sum(1), RECENT.sum(0))
    entropies = [measures.entropy(table) for table in (RECENT, PAST, independent)]
    np.testing.assert_allclose(entropies, [1.3016, 1.3085, 2.5223], atol=5e-5)
    references = [np.ones((6, 6)), independent, PAST / PAST.sum(1, keepdims=True), PAST]
    found = [measures.divergence(RECENT, reference) for reference in references]
    np.testing.assert_allclose(found, [2.2819, 1.2207, 0.5326, 0.0083], atol=5e-5)
    assert measures.mutual_information(RECENT) == pytest.approx(1.2207, abs=5e-5)


def test_information_with_empty_cells():
    moves = RECENT * (1 - np.eye(6))
    assert measures.entropy(moves) == pytest.approx(stats.entropy(moves.ravel()))
    assert measures.divergence(moves, PAST) == pytest.approx(
        stats.entropy(moves.ravel(), PAST.ravel())
    )
    assert measures.divergence(PAST, moves) == np.inf
    assert np.isfinite(jax.jit(jax.grad(measures.mutual_information))(moves)).all()


def test_odds_ratios():
    assert measures.odds_ratios(US_1975, reference=(1, 3))[0, 2] == pytest.approx(1.644, abs=5e-4)
    peer = sm.stats.Table(US_1975).local_oddsratios[:-1, :-1]
    np.testing.assert_allclose(measures.local_odds_ratios(US_1975), peer)
    found = measures.local_odds_ratios([[1, 0, 0], [1, 1, 1]])
    np.testing.assert_array_equal(found, [[np.inf, np.nan]])


@pytest.mark.parametrize(("coding", "last"), [("effect", -1), ("treatment", 0)])
def test_log_linear_terms_are_those_of_a_regression(coding, last):
    contrasts = np.column_stack([np.ones(4), np.vstack([np.eye(3), np.full(3, last)])])
    design = np.kron(contrasts, contrasts)
    terms = np.linalg.solve(design, np.log(US_1975).ravel()).reshape(4, 4)
    found = measures.log_linear(US_1975, coding=coding)
    assert found.overall == pytest.approx(terms[0, 0])
    np.testing.assert_allclose(found.origin, contrasts[:, 1:] @ terms[1:, 0])
    np.testing.assert_allclose(found.destination, contrasts[:, 1:] @ terms[0, 1:])
    np.testing.assert_allclose(np.asarray(found.interaction)[:3, :3], terms[1:, 1:])


@pytest.mark.parametrize("coding", ["effect", "treatment", "total"])
def test_components_multiply_to_the_table(coding):
    table = US_1975 * (1 - np.eye(4) * (coding == "total"))
    parts = jax.tree.map(np.asarray, measures.multiplicative_components(table, coding=coding))
    product = parts.overall * np.outer(parts.origin, parts.destination) * parts.interaction
    np.testing.assert_allclose(product, table)
    if coding == "total":
        np.testing.assert_allclose(parts.origin, table.sum(1) / table.sum())


def test_table_6_1_d_and_e_of_willekens_2008():
    d = [
        [21181, 272, 1037, 473],
        [247, 43135, 1526, 1144],
        [488, 909, 55235, 1024],
        [237, 669, 1085, 40028],
    ]
    e = [
        [40243, 516, 2365, 899],
        [296, 51762, 2197, 1373],
        [488, 909, 66282, 1024],
        [237, 669, 1302, 40028],
    ]
    np.testing.assert_allclose(measures.predict_from_survey(US_1975, **WEST), d, atol=1)
    judged = {"origin_odds": [1.9, 1.2, 1, 1], "destination_odds": [1, 1, 1.2, 1]}
    np.testing.assert_allclose(measures.predict_from_survey(US_1975, **WEST, **judged), e, atol=1)


def test_tables_4_to_9_of_buettner_and_muenz():
    out = np.array([2307527, 12551547, 590138, 3025598, 1989412, 250602])
    into = np.array([495514, 1182984, 9074777, 310494, 8289570, 1361485])
    np.testing.assert_array_equal(measures.emigrants(WORLD), out)
    np.testing.assert_array_equal(measures.immigrants(WORLD), into)
    np.testing.assert_array_equal(measures.net_migration(WORLD), into - out)
    np.testing.assert_array_equal(measures.turnover(WORLD), into + out)
    np.testing.assert_allclose(measures.effectiveness(WORLD), (into - out) / (into + out))
    for by, percent, rounding in [
        ("origin", [48.1, 58.8, 83.4, 9.9, 5.8, 40.3], 0.05),
        ("destination", [81.2, 93.8, 24.6, 51.8, 1.4, 11.1], 0.05),
        ("total", 53, 0.5),
    ]:
        found = np.asarray(measures.retention(WORLD, by=by))
        np.testing.assert_allclose(100 * found, percent, atol=rounding)
    from_africa = np.asarray(measures.distribution(WORLD))[0]
    np.testing.assert_allclose(100 * from_africa, [0, 21, 57, 0, 18, 4], atol=1)
    into_europe = np.asarray(measures.distribution(WORLD, by="destination"))[:, 2]
    np.testing.assert_allclose(100 * into_europe, [15, 60, 0, 9, 14, 2], atol=1)


def test_aggregation_keeps_moves_inside_a_region_on_the_diagonal():
    tables = np.array([[[0, 1, 2], [3, 0, 4], [5, 6, 0]]]) * [[[1]], [[10]]]
    found = measures.aggregate(tables, [1, 0, 1])
    np.testing.assert_array_equal(found, [[[0, 7], [7, 7]], [[0, 70], [70, 70]]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: measures.entropy([[1, -1], [0, 1]]), "origin 0, destination 1"),
        (lambda: measures.entropy(np.zeros((2, 2))), "must hold someone"),
        (lambda: measures.divergence(PAST, US_1975), "`reference` has"),
        (lambda: measures.emigrants(np.ones((2, 3))), "same regions"),
        (lambda: measures.log_linear([[1, 0], [1, 1]]), '"total".*origin 0, destination 1'),
        (lambda: measures.odds_ratios(US_1975, reference=4), "outside"),
        (lambda: measures.aggregate(US_1975, [0, 0, -1, 1]), "country 2"),
        (lambda: measures.predict_from_survey(US_1975, [1] * 4, [2] * 4, region=0), "the same"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()
