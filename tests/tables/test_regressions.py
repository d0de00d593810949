import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xarray as xr

import jaxmig as jm
from jaxmig import tables

PLACES = ["AUT", "BEL", "CHE", "DEU", "ESP", "FRA"]
PAIR = {"origin": PLACES, "destination": PLACES}
SIZE = pd.Series([9.0, 11, 8, 83, 47, 67], pd.Index(PLACES, name="country"))
TERMS = ["log(distance)", "tie", "log(destination_size)"]


@pytest.fixture
def pairs():
    random = np.random.default_rng(0)
    frame = pd.MultiIndex.from_product([PLACES] * 2, names=["orig", "dest"]).to_frame(index=False)
    frame = frame.assign(distance=random.uniform(100, 2000, 36), tie=random.random(36) < 0.4)
    frame["flow"] = random.poisson(1e3 * frame["dest"].map(SIZE) / frame["distance"]) + 1.0
    return frame[frame["orig"] != frame["dest"]]


def fit_pairs(pairs, terms=TERMS, **options):
    covariates = [pairs.drop(columns="flow")[::-1], {"size": SIZE[::-1]}]
    flows = pairs[["orig", "dest", "flow"]]
    return tables.fit_gravity(flows, covariates, terms, constraint="origin", **options), covariates


def test_gravity_aligns_by_name_and_matches_a_formula(pairs):
    fit, covariates = fit_pairs(pairs)
    formula = "flow ~ np.log(distance) + I(1.0 * tie) + np.log(size) + orig"
    peer = smf.glm(
        formula, pairs.assign(size=pairs["dest"].map(SIZE)), family=sm.families.Poisson()
    ).fit()
    table = tables.coefficient_table(fit)
    assert table.index.tolist() == TERMS
    np.testing.assert_allclose(table["estimate"], peer.params[-3:], rtol=1e-7)
    np.testing.assert_allclose(
        table["upper"] - table["lower"], 3.92 * table["standard_error"], 1e-4
    )
    again = tables.predict_gravity(fit, covariates)
    xr.testing.assert_allclose(again, fit["fitted"].fillna(0))


def test_prediction_for_a_new_origin_meets_its_total(pairs):
    fit, _ = fit_pairs(pairs)
    new = pd.DataFrame({"orig": "ITA", "dest": PLACES, "distance": 500.0, "tie": False})
    flows = tables.predict_gravity(fit, [new, {"size": SIZE}], departures={"ITA": 100})
    pull = SIZE ** fit["estimate"].sel(term="log(destination_size)").item()
    np.testing.assert_allclose(flows.sel(origin="ITA", destination=PLACES), 100 * pull / pull.sum())


def test_what_is_left_out_is_named(pairs):
    pairs = pairs.assign(flow=pairs["flow"].where(pairs["orig"] != "CHE", 0))
    pairs.loc[1, "distance"] = np.nan
    fit, _ = fit_pairs(pairs, "log(distance) + tie + origin_size")
    notes = " ".join(fit.attrs["notes"])
    assert f"{pairs.loc[1, 'flow']:.0f} persons, that lack log(distance): AUT BEL" in notes
    assert "5 separated zeros" in notes and "the origin CHE" in notes
    assert "Not estimable: origin_size" in notes and fit["observations"] == 24


def test_bad_terms_and_flows_are_named(pairs):
    with pytest.raises(
        jm.InputError, match="needs the variable 'gdp', but there are only distance"
    ):
        fit_pairs(pairs, "log(gdp)")
    with pytest.raises(jm.InputError, match=r"logarithm of zero.*use log1p\(tie\)"):
        fit_pairs(pairs, "log(tie)")
    with pytest.raises(jm.InputError, match="origin AUT, destination BEL"):
        fit_pairs(pairs.assign(flow=-1.0))


def test_log_rates_with_categories_and_a_product_match_a_formula():
    random = np.random.default_rng(1)
    records = pd.DataFrame({"sex": ["male", "female"] * 15, "age": [20, 30, 40] * 10})
    records = records.assign(exposure=random.uniform(50, 90, 30), events=random.poisson(9, 30))
    fit = tables.fit_log_rate(records, "sex + factor(age) + sex*age", errors="model")
    formula = "events ~ sex + C(age) + I((sex == 'male') * age)"
    peer = smf.glm(
        formula, records, family=sm.families.Poisson(), exposure=records["exposure"]
    ).fit()
    assert fit["term"].values.tolist() == [
        "constant",
        "sex[male]",
        "age[30]",
        "age[40]",
        "sex[male]*age",
    ]
    np.testing.assert_allclose(fit["estimate"], peer.params, rtol=1e-6)
    np.testing.assert_allclose(fit["standard_error"], peer.bse, rtol=1e-5)
    np.testing.assert_allclose(fit["rate"], peer.mu / records["exposure"], rtol=1e-6)


def test_nested_utilities_through_a_bloc_quota_from_migrants_and_populations(pairs):
    home = np.eye(6, dtype=bool)
    distance = pairs.pivot(index="orig", columns="dest", values="distance")
    utility = np.where(home, 0, 1 - 0.7 * np.log(distance.to_numpy())) + 0.5 * np.log(
        SIZE.to_numpy()
    )
    nests = np.where(home, -1, [0, -1, 0, 0, -1, -1])
    wanted = xr.DataArray(jm.choice.nested_logit(utility, nests=nests, dissimilarity=0.6), PAIR)
    policy = {"quota": {"West": 3000}, "blocs": {"West": ["ESP", "FRA"]}}
    flows = tables.allocate(1e4 * SIZE, wanted, **policy)["flows"]
    fit = tables.fit_utilities(
        flows,
        {"distance": distance, "size": SIZE},
        terms=["log(distance)", "log(destination_size)"],
        population=1e4 * SIZE,
        nests={"German": ["AUT", "CHE", "DEU"]},
        **policy,
    )
    table = tables.coefficient_table(fit)
    assert table.index[[0, -1]].tolist() == ["move", "dissimilarity[German]"]
    np.testing.assert_allclose(table["estimate"], [1, -0.7, 0.5, 0.6], rtol=1e-5)
    np.testing.assert_allclose(fit["preferences"], wanted, rtol=1e-5)


def test_a_logit_of_persons_is_the_logit_of_their_counts():
    choices = pd.DataFrame({"person": range(10), "destination": ["AUT"] * 7 + ["BEL"] * 3, "n": 1})
    fit = tables.fit_logit(choices, {"alpine": {"AUT": 1.0, "BEL": 0.0}}, "destination_alpine")
    assert fit["estimate"].item() == pytest.approx(np.log(7 / 3))
    assert fit["standard_error"].item() == pytest.approx(np.sqrt(1 / 7 + 1 / 3))


def test_predictions_keep_a_ban_and_do_not_bridge_unlinked_groups():
    rng, places = np.random.default_rng(0), list("ABCDEF")

    def table(values):
        return xr.DataArray(values, {"origin": places, "destination": places})

    group, ban, x = np.arange(6) < 3, np.zeros((6, 6)), rng.normal(size=(6, 6))
    ban[0, 1] = 1
    flows = np.where(group[:, None] == group, rng.poisson(50, (6, 6)) * (1 - ban), np.nan)
    fit = jm.tables.fit_gravity(table(flows), {"x": table(x), "ban": table(ban)}, diagonal=True)
    same = jm.tables.predict_gravity(fit, {"x": table(x), "ban": table(ban)})
    np.testing.assert_allclose(same, fit["fitted"], rtol=1e-8)
    assert "18 pairs that the data do not identify" in " ".join(same.attrs["notes"])
    totals = {"departures": pd.Series(9.0, places), "arrivals": pd.Series(9.0, places)}
    moved = jm.tables.predict_gravity(fit, {"x": table(x), "ban": table(ban.T)}, **totals)
    assert moved[1, 0] == 0 and (moved > 0).sum() == 35
