import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxmig as jm
from jaxmig import tables

SIX = jm.datasets.six_regions()
PEOPLE = SIX.population, SIX.preferences
BLOCS = {"West": ["EU+", "USCan"]}
WISHES = (SIX.population * SIX.preferences).to_pandas()


def test_inputs_are_aligned_by_name():
    result = tables.allocate(
        SIX.population.to_series()[::-1],
        SIX.preferences.T.sortby("destination"),
        SIX.quota.to_series().sort_index().to_dict(),
    )
    expected = jm.allocate(*(x.values for x in (*PEOPLE, SIX.quota)))
    for name in ("table", "rejected", "unfilled", "shadow_price", "population"):
        np.testing.assert_allclose(result[name], getattr(expected, name))
    assert list(tables.rank_quotas(result).dest[:3]) == ["USCan", "Asia", "Rest"]


@pytest.mark.parametrize(
    "quota",
    [
        {("LatAm", "USCan"): 2},
        {"LatAm": {"USCan": 2}},
        pd.DataFrame({"orig": ["LatAm"], "dest": ["USCan"], "quota": [2]}),
        pd.DataFrame({"USCan": [2.0], "Asia": [np.inf]}, index=["LatAm"]),
    ],
)
def test_a_quota_on_one_corridor(quota):
    ranked = tables.rank_quotas(tables.allocate(*PEOPLE, quota))
    assert ranked[["orig", "dest", "admitted"]].values.tolist() == [["LatAm", "USCan", 2]]
    assert ranked.rejected[0] == pytest.approx(WISHES.USCan.LatAm - 2)


def test_a_bloc_shares_one_quota():
    quota = pd.DataFrame({"dest": ["West", "Asia"], "quota": [10, 50]})
    result = tables.allocate(*PEOPLE, quota, blocs=BLOCS)
    outside = WISHES.iloc[2:, :2]
    np.testing.assert_allclose(result.flows[2:, :2], outside * 10 / outside.values.sum())
    assert result.flows[0, 1] == pytest.approx(WISHES.iloc[0, 1])
    ranked = tables.rank_quotas(result)
    assert list(ranked.dest) == ["West", "Asia"]
    assert ranked.admitted[0] == pytest.approx(10)

    slope = tables.quota_sensitivity(*PEOPLE, quota, blocs=BLOCS).sum("destination")
    assert slope.to_series().round(9).to_dict() == dict(West=1, LatAm=0, Africa=0, Asia=0, Rest=0)


@pytest.mark.parametrize(
    ("change", "places"),
    [
        ("USCan −10%", 9),
        ("uscan+2.5", 12.5),
        ("USCan = 1,200", 1200),
        ("USCan =50%", 5),
        ("USCan closed", 0),
        ("USCan=unlimited", np.inf),
        (["all -50%", "USCan -1"], 4),
    ],
)
def test_changes_in_words(change, places):
    result = tables.what_if(*PEOPLE, {"USCan": 10}, change)
    np.testing.assert_allclose(result.quota.sel(destination="USCan"), [10, places])


@given(st.text("USCan+-=%>.,10e ", max_size=8), st.sampled_from(["", "EU+", "USCan "]))
def test_any_change_is_made_or_refused(text, name):
    try:
        result = tables.what_if(*PEOPLE, SIX.quota, name + text)
    except jm.InputError as error:
        assert name + text in str(error)
    else:
        assert (result.quota >= 0).all()


def test_a_cut_where_there_was_no_limit_starts_from_the_admitted():
    result = tables.what_if(*PEOPLE, None, "LatAm>USCan -10%")
    assert result.change.sel(origin="LatAm", destination="USCan") == pytest.approx(
        -0.1 * WISHES.USCan.LatAm
    )
    assert np.count_nonzero(result.change) == 2
    assert "starts from those admitted" in result.attrs["notes"][0]
    assert "from unlimited to 6.97" in result.attrs["notes"][1]


def test_when_all_go_elsewhere_the_level_effect_is_exactly_zero():
    result = tables.what_if(*PEOPLE, None, "USCan -10%", rounds=2, may_stay=False)
    assert not result.level.any()
    assert result.diverted.sum() == pytest.approx(0.1 * WISHES.USCan.drop("USCan").sum())


def test_a_what_if_accounts_for_everyone():
    result = tables.what_if(*PEOPLE, SIX.quota, "USCan -10%", rounds=2)
    np.testing.assert_allclose(result.change, result.table.diff("scenario")[0], atol=1e-11)
    reports = tables.quota_tables(result)
    changes, regions = reports["what_if_regions"], reports["regions"]
    assert changes.turned_away.sum() == pytest.approx(0.1 * SIX.quota.item(1))
    np.testing.assert_allclose(changes.turned_away, changes.stayers_change + changes.diverted)
    assert changes.diverted.sum() > 0
    np.testing.assert_allclose(regions.want_to_leave, regions.departures + regions.kept_home)
    np.testing.assert_allclose(regions.next_population, regions.satisfied + regions.dissatisfied)


def test_a_sweep_over_named_scenarios():
    quotas = pd.DataFrame(
        {"USCan": [5, 50], "Asia": [1, 2]}, pd.Index(["low", "high"], name="scenario")
    )
    arrivals = tables.quota_sweep(*PEOPLE, quotas).arrivals
    demand = WISHES.USCan.drop("USCan").sum()
    np.testing.assert_allclose(arrivals.sel(destination=["USCan", "Asia"]), [[5, 1], [demand, 2]])


def test_both_margins_fixed():
    after = SIX.table.sel(year0=2015).sum("origin").to_series().sort_index()
    result = tables.allocate_fixed(*PEOPLE, 2 * after, rescale=True)
    assert result.flows.sel(origin="Africa", destination="EU+") == pytest.approx(2.80, abs=0.005)
    assert result.attrs["notes"] == ["Scaled next_population by 0.5."]


def test_arrivals_as_quotas_leave_out_free_moves():
    quota = tables.arrivals_as_quotas(SIX.table, 1995, blocs=BLOCS, regions=["USCan", "Mars"])
    np.testing.assert_allclose(quota, [6.214 + 0.721 + 4.118 + 0.466, np.inf])


@pytest.mark.parametrize(
    ("quota", "blocs", "change", "message"),
    [
        ({"Narnia": 1}, None, [], "unknown destination Narnia"),
        ({"Asia": -1}, None, [], "found -1 at destination Asia"),
        ({"West": -1}, BLOCS, [], "found -1 at destination West"),
        ({"Asia": "many"}, None, [], "must hold numbers"),
        ({"West": 1, "USCan": 1}, BLOCS, [], "bloc West and its member USCan"),
        (None, {"Narnia": "West"}, [], "unknown Narnia"),
        (None, BLOCS | {"North": ["USCan"]}, [], "USCan in both West and North"),
        (None, {"Rest": "Asia"}, [], "name of a region"),
        (None, None, "Narnia -10%", "names Narnia"),
        (None, None, "Asia 10%", "Cannot read"),
        ({"Asia": 1}, None, "Asia -110%", "negative"),
        ({"Asia": 1}, None, "Rest>Asia -10%", "by destination"),
        ({"West": 1}, BLOCS, "USCan -10%", "shares the quota of West"),
        (None, BLOCS, "EU+>USCan -10%", "use no quota"),
    ],
)
def test_bad_quotas_are_named(quota, blocs, change, message):
    with pytest.raises(jm.InputError, match=message):
        tables.what_if(*PEOPLE, quota, change, blocs=blocs)


def test_bad_people_are_named():
    with pytest.raises(jm.InputError, match=r"sum to 1.*origin Africa"):
        tables.allocate(SIX.population, SIX.preferences.where(SIX.origin != "Africa", 0.5))
    with pytest.raises(jm.InputError, match="no value for the origin Rest"):
        tables.allocate(SIX.population[:5], SIX.preferences)


def test_revealed_preferences_from_flows_and_populations():
    flows = {("DEU", "FRA"): 10, ("FRA", "DEU"): 0, ("ITA", "FRA"): 7}
    population = {"France": 50, "Germany": 99, "Spain": 1}
    with pytest.raises(jm.InputError, match="origin ITA"):
        tables.revealed_preferences(flows, population)
    with pytest.raises(jm.InputError, match="no stayers"):
        tables.revealed_preferences(flows)
    options = {"smoothing": 1, "allowed": {("FRA", "DEU"): False}, "drop_unmatched": True}
    found = tables.revealed_preferences(flows, population, **options)
    np.testing.assert_allclose(found, [[0.89, 0.11], [0, 1]])
    assert "ITA: no population (7 persons" in found.attrs["notes"][0]


def test_the_logit_family_by_name():
    utility = {"a": 0.0, "b": 0.0, "c": 0.0}
    cost = xr.DataArray([[np.inf, 0, np.log(3)]], {"origin": ["x"], "destination": list("cba")})
    np.testing.assert_allclose(tables.logit(utility, cost), [[0.25, 0.75, 0]])
    nested = tables.nested_logit(utility, nests={"n": ["b", "c"]}, dissimilarity={"n": 0.5})
    assert nested.sel(destination="a") == pytest.approx(1 / (1 + 2**0.5))
    apart = tables.nested_logit(
        utility, nests={"n": list("abc")}, dissimilarity=0.5, home_alone=True
    )
    np.testing.assert_allclose(np.diagonal(apart), 1 / (1 + 2**0.5))
    membership = {"c": {"n": 1}, "b": {"n": 1}, "a": {"m": 1}}
    crossed = tables.cross_nested_logit(utility, membership=membership, dissimilarity=0.5)
    np.testing.assert_allclose(crossed, nested)
    drawn = tables.draw_choices(jax.random.key(0), utility, cost, size=50)
    assert set(drawn.sel(origin="x").values) == {"a", "b"}


def test_measures_keep_the_periods():
    merged = tables.aggregate(SIX.table, BLOCS | {"Nowhere": ["Narnia"]}, other="Others")
    assert list(merged.origin) == ["West", "Others"]
    found = tables.flow_measures(merged).sel(year0=2015, region="West")
    assert found.net_migration == pytest.approx(5.987 + 5.984, abs=0.005)
    with pytest.raises(jm.InputError, match="no region for LatAm"):
        tables.aggregate(SIX.table, BLOCS)
    figures = tables.information(SIX.table, SIX.table.sel(year0=1995).sortby("origin"))
    np.testing.assert_allclose(figures.divergence, [0, 0.0083], atol=5e-5)


def test_association_by_name():
    past, recent = jm.datasets.us_regions()
    ratios = tables.odds_ratios(past, reference=("Midwest", "West"))
    assert ratios.sel(origin="Northeast", destination="South") == pytest.approx(1.644, abs=5e-4)
    assert tables.local_odds_ratios(past)[0, 2] == pytest.approx(1.644, abs=5e-4)
    terms = tables.log_linear(past, coding="treatment", reference="South")
    assert terms.overall == pytest.approx(np.log(67095))
    survey = recent.sel(destination="West"), recent.sel(origin="West")
    predicted = tables.predict_from_survey(
        past, *survey, region="West", origin_odds={"Northeast": 1.9}
    )
    assert predicted[0, 0] == pytest.approx(40243, abs=1)


def test_the_inputs_of_an_allocation_from_flows():
    xr.testing.assert_allclose(
        tables.quota_inputs(SIX.table).population.drop_vars("year0"), SIX.population
    )
    later = SIX.population.to_series().to_dict() | {"World": 7000}
    inputs = tables.quota_inputs(SIX.table, year0=1995, current=later)
    np.testing.assert_allclose(inputs.population, SIX.population)
    np.testing.assert_allclose(inputs.preferences, SIX.preferences)
    with pytest.raises(jm.InputError, match="period from 1995, not 2015"):
        tables.revealed_preferences(SIX.table.sel(year0=1995), year0=2015)


def test_a_change_without_effect_says_so():
    result = tables.what_if(*PEOPLE, SIX.quota, "Africa -10%")
    assert not result.change.any() and "No flow changes" in " ".join(result.attrs["notes"])


def test_an_origin_without_stayers_is_reported():
    table = pd.DataFrame([[9, 1], [2, 0]], ["a", "b"], ["a", "b"])
    assert "Nobody stays in b" in tables.revealed_preferences(table).attrs["notes"][0]
