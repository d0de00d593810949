import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose

import jaxmig as jm
from jaxmig import io, measures, tables

N = 17
MOVES = ~np.eye(N, dtype=bool)
RANDOM = np.random.default_rng(0)
FLOWS = np.floor(RANDOM.lognormal(1, 2, (9, N, N)))
PEOPLE, LENGTHS = RANDOM.uniform(1e4, 1e5, (9, N)), RANDOM.uniform(1, 99, (9, N, N))


def pairs(values):
    return np.abs(values[:, None] - values).sum()


def fields(table):
    """Each origin's flows, and each destination's."""
    return [x[~np.eye(len(x), dtype=bool)].reshape(len(x), -1) for x in (table, table.T)]


def field_ginis(rows):
    return np.array([pairs(row) / (2 * (len(row) - 1) * row.sum()) for row in rows])


def test_every_index_is_that_of_brute_force():
    found = measures.migration_indices(FLOWS, PEOPLE, LENGTHS)
    table, people, cells = FLOWS[0], PEOPLE[0], FLOWS[0][MOVES]
    (rows, columns), total = fields(table), cells.sum()
    each_move = np.sort(np.repeat(LENGTHS[0][MOVES], cells.astype(int)))
    ends = np.argwhere(MOVES)
    dummies = np.c_[np.eye(N)[ends[:, 0]], np.eye(N)[ends[:, 1], 1:]]
    independent = sm.GLM(cells, dummies, sm.families.Poisson()).fit(tol=1e-12).mu
    net = np.abs(rows.sum(1) - columns.sum(1)).sum()
    products = np.outer(people, people)[MOVES]
    expected = {
        "migrants": total,
        "crude_intensity": 100 * total / people.sum(),
        "courgeau_k": 100 * total / people.sum() / np.log(N**2),
        "mean_distance": each_move.mean(),
        "median_distance": each_move[(len(each_move) - 1) // 2],
        "connectivity": np.mean(cells > 0),
        "inequality": np.abs(cells - cells.mean()).sum() / 2 / total,
        "inequality_given_totals": np.abs(cells - independent).sum() / 2 / total,
        "gini": pairs(cells) / (2 * (len(cells) - 1) * total),
        "gini_out": np.average(field_ginis(rows), weights=rows.sum(1)),
        "gini_in": np.average(field_ginis(columns), weights=columns.sum(1)),
        "gini_share_out": sum(map(pairs, rows)) / pairs(cells),
        "gini_share_in": sum(map(pairs, columns)) / pairs(cells),
        "variation": cells.std() / cells.mean(),
        "aggregate_variation": sum(
            np.average(x.std(1) / x.mean(1), weights=x.sum(1)) for x in (rows, columns)
        ),
        "effectiveness": 100 * net / (2 * total),
        "aggregate_net_rate": 50 * net / people.sum(),
        "preference": (cells / (total * products / people.sum() ** 2)).sum(),
        "velocity": (cells / products).sum() * people.sum(),
    }
    assert list(found) == list(expected)
    assert {name: x[0].item() for name, x in found.items()} == pytest.approx(expected, rel=1e-8)


def test_the_extremes_and_an_empty_table():
    extremes = np.zeros_like(FLOWS)
    extremes[0], extremes[1, 0, 1] = 3, 50
    found = measures.migration_indices(extremes, PEOPLE, LENGTHS)
    for name in ("gini", "gini_out", "gini_in"):
        assert_allclose(found[name][:3], [0, 1, np.nan], atol=1e-12)
    assert_allclose(found["effectiveness"][:3], [0, 100, np.nan])
    assert_allclose(found["inequality_given_totals"][:2], 0, atol=1e-9)
    assert found["connectivity"][2] == found["crude_intensity"][2] == 0


def test_the_gradient_of_the_gini_index_is_that_of_finite_differences():
    def gini(table):
        return measures.migration_indices(table)["gini"]

    table, move = LENGTHS[0, :4, :4], FLOWS[0, :4, :4]
    cells = ~np.eye(4, dtype=bool)
    up, down = ((table + h * move)[cells] for h in (1e-6, -1e-6))
    slope = (pairs(up) / up.sum() - pairs(down) / down.sum()) / 22 / 2e-6
    assert_allclose((jax.jit(jax.grad(gini))(table) * move).sum(), slope, rtol=1e-6)


def test_korea_has_the_indices_of_migests_manual(data):
    path = data / "flows/korea.csv"
    given = io.read_covariates(path)
    people = 1e6 * given["orig_pop"].isel(destination=0, drop=True)
    # The file's flows are the transpose of migest's.
    flows = io.read_flows(path).rename(origin="destination", destination="origin")
    found = tables.migration_indices(flows, people, given["dist_cent"])
    decay = [-0.844, -0.856, -0.877, -0.893, -0.886, -0.904, -0.906, -0.903, -0.920]
    assert_allclose(found["distance_decay"], decay, atol=5e-4)
    assert_allclose(found["mean_distance"], [115, 115, 116, 116, 115, 115, 114, 115, 113], atol=0.5)
    published = {
        "migrants": 2534114,
        "crude_intensity": 4.89,
        "courgeau_k": 0.863,
        "connectivity": 1,
        "inequality": 0.541,
        "inequality_given_totals": 0.281,
        "gini": 0.709,
        "gini_share_out": 0.0493,
        "gini_share_in": 0.0517,
        "aggregate_variation": 3.43,
        "effectiveness": 7.67,
        "aggregate_net_rate": 0.375,
        "preference": 375,
        "velocity": 18.3,
    }
    ours = {name: found[name].sel(year0=2020).item() for name in published}
    assert ours.pop("migrants") == published.pop("migrants")
    assert {name: float(f"{value:.3g}") for name, value in ours.items()} == published

    # Where migest has other definitions, these give its figures.
    table = flows.sel(year0=2020).transpose("origin", "destination").to_numpy() * MOVES
    rows, columns = fields(table)
    crossed = [
        field_ginis(a) @ b.sum(1) / table.sum() / N for a, b in [(rows, columns), (columns, rows)]
    ]
    assert_allclose(crossed, [0.0370, 0.0389], atol=5e-5)
    assert_allclose(np.sqrt(table.var(ddof=1) / table.size / table.mean()), 17.9, atol=0.05)


def test_a_place_counts_only_in_the_periods_in_which_it_exists():
    on = {"year0": range(9), "origin": range(N), "destination": range(N)}
    flows, people = xr.DataArray(FLOWS.copy(), on), pd.Series(PEOPLE[0])
    flows[0, -1], flows[0, :, -1] = np.nan, np.nan
    found = tables.migration_indices(flows, people, xr.DataArray(LENGTHS, on))
    assert found["regions"].values.tolist() == [N - 1] + [N] * 8
    cells = FLOWS[0, :-1, :-1][MOVES[:-1, :-1]]
    assert_allclose(found["gini"][0], pairs(cells) / (2 * (len(cells) - 1) * cells.sum()))
    assert_allclose(found["crude_intensity"][0], 100 * cells.sum() / PEOPLE[0, :-1].sum())
    with pytest.raises(jm.InputError, match="no figure for 3"):
        tables.migration_indices(flows, people.drop(3))


def test_the_age_profiles_have_the_indices_of_migests_manual(data):
    profiles = io.read_ages(data / "ages/ipums.csv")
    found = tables.age_indices(profiles)
    assert_allclose(found["gmr"], [7.82, 9.55], atol=0.005)
    assert_allclose(found["peak_intensity"], [14.3, 29.5], atol=0.05)
    ages = found[["peak_age", "rise_age", "fall_age"]].to_dataarray().values.tolist()
    assert ages == [[24, 26], [19, 18], [32, 30]]
    rates = 100 * (profiles["migrants"] / profiles["population"]).to_numpy()
    centred = [rates[0, 19:30].sum(), rates[1, 21:32].sum()]
    assert_allclose(found["peak_breadth"], centred)
    assert_allclose(
        [rates[0, 18:29].sum(), rates[1, 20:31].sum()], [147, 295], atol=0.5
    )  # migest's
    slopes = np.diff(rates / rates.sum(1, keepdims=True))[:, 5:64]
    assert_allclose(found["asymmetry"], -slopes.max(1) / slopes.min(1))


def test_age_groups_by_hand():
    found = measures.age_indices([0.9, 0.1, 0.4, 0.2], [0, 5, 10, 15, 25], [1, 1, 1, 2])
    expected = {"gmr": 9, "standardised_intensity": 36, "peak_age": 10, "peak_intensity": 40}
    expected |= {"peak_breadth": 290, "peak_share": 290 / 9, "rise": 6 / 9, "rise_age": 10}
    expected |= {"fall": 20 / 7.5 / 9, "fall_age": 15, "asymmetry": 2.25}
    assert {name: x.item() for name, x in found.items()} == pytest.approx(expected)


def test_the_standard_schedule_has_the_ratios_of_rogers_and_castro():
    found = tables.age_indices("standard")
    ratios = found[["peaking", "labour_dominance", "labour_asymmetry", "regularity"]]
    assert_allclose(ratios.to_dataarray(), [20, 3, 4, 1])
    assert found["peak_age"] == 23 and found["gmr"] == pytest.approx(
        jm.RogersCastro.standard().gmr()
    )


def test_flows_by_sex_and_age_are_standardised_and_give_a_yearly_gmr():
    places, ages = list("ABC"), [5, 10, 15]
    on = {"year0": [2000], "sex": ["female", "male"], "age": ages, "origin": places}
    people = xr.DataArray(RANDOM.uniform(50, 500, (1, 2, 3, 3)), on)
    rates = xr.DataArray([0.1, 0.3, 0.2], {"age": ages})
    flows = (
        (people * rates / 2).expand_dims(destination=places).assign_coords(year1=("year0", [2005]))
    )
    found = tables.migration_indices(flows, people, standard=pd.Series([1, 0, 1], ages))
    assert_allclose(found["standardised_intensity"], 15)
    assert_allclose(found["gmr"], 0.6)
    crude = (people * rates).sum(["age", "origin"]) / people.sum(["age", "origin"])
    assert_allclose(found["crude_intensity"], 100 * crude)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: measures.migration_indices(FLOWS, PEOPLE[:, :3]), "`population` has shape"),
        (lambda: measures.migration_indices(FLOWS, 0 * PEOPLE), "above zero"),
        (lambda: measures.migration_indices(FLOWS, distance=-LENGTHS), "not negative"),
        (lambda: measures.migration_indices(FLOWS, regions=3), "every region"),
        (lambda: measures.age_indices([1, 2], [0, 5]), "one more"),
        (lambda: measures.age_indices([1, -2], [5, 10, 15]), "not negative"),
        (lambda: tables.age_indices(pd.DataFrame({"age": [5, 6], "migrants": 9})), "need rates"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()
