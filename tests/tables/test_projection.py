import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmig as jm
from jaxmig import tables

rng = np.random.default_rng(2)
REGIONS = ["MEX", "USA", "CAN"]
AGES = np.arange(0, 75, 5)
PEOPLE = rng.uniform(500, 1500, (3, 2, 15))
DEATHS = 0.001 * np.exp(0.06 * AGES)
BIRTHS = np.outer([0.12, 0.09, 0.08], (AGES >= 20) & (AGES < 40))
MOVES = np.array([[0, 900, 100], [200, 0, 300], [10, 400, 0.0]])
WORLD = xr.Dataset(
    {
        "population": (("region", "sex", "age"), PEOPLE),
        "death_rate": ("age", DEATHS),
        "fertility": (("region", "age"), BIRTHS),
    },
    {"region": REGIONS, "sex": ["female", "male"], "age": AGES},
)
FLOWS = pd.DataFrame(MOVES, REGIONS, REGIONS)
SPAN = {"start": 2020, "end": 2035}


def project(world=WORLD, flows=FLOWS, **options):
    return tables.project(world, flows, **SPAN | options)


def test_aligns_by_name():
    shuffled = WORLD.isel(region=[2, 0, 1], sex=[1, 0], age=slice(None, None, -1)).transpose()
    names = {"MEX": "Mexico", "USA": "United States", "CAN": "Canada"}
    result = project(shuffled, FLOWS.iloc[:, ::-1].rename(index=names, columns=names))
    survival = jm.multistate.survival_ratios(DEATHS)
    expected = jm.project(PEOPLE, survival, BIRTHS, MOVES, periods=3)
    assert list(result["region"].values) == list(names.values())
    np.testing.assert_allclose(result["population"], expected.population)
    np.testing.assert_allclose(tables.flows_by_age(result)[1], expected.flows_by_age(1))


def test_paths_hold_until_they_change():
    rows = [(2025, "MEX", 2.0), (2030, "USA", 0.0)]
    path = pd.DataFrame(rows, columns=["year0", "orig", "factor"])
    result = project(scenario=["cemr", "cmig"], emigration=path)
    rates = result["emigration_rate"].sel(scenario="cemr")
    np.testing.assert_allclose(rates / rates[0], [[1, 1, 1], [2, 1, 1], [2, 0, 1]])
    assert "The emigration path has no effect under cmig." in result.attrs["notes"]


def test_quota_path_with_a_bloc():
    quota = pd.DataFrame({"year0": [2025], "dest": ["North"], "quota": [500]})
    result = project(scenario="cmig", quota=quota, blocs={"North": ["USA", "CAN"]})
    np.testing.assert_allclose(
        result["flows"].sel(origin="MEX").sum("destination"), [1e3, 500, 500]
    )
    np.testing.assert_allclose(result["flows"].sel(origin="CAN", destination="USA"), 400)


def test_one_year_steps_agree_with_five_year_steps():
    five, one = project(), project(step=1)
    assert one.sizes["age"] == 71
    np.testing.assert_allclose(one["population"][0].sum("age"), PEOPLE.sum(2))
    totals = [x["population"].sel(year=2035).sum(["sex", "age"]) for x in (five, one)]
    np.testing.assert_allclose(*totals, rtol=0.01)
    np.testing.assert_allclose(one["flows"][0], MOVES / 5)


def test_earlier_flows_are_related_to_their_own_population():
    scale = xr.DataArray([0.5, 1], {"year": [2015, 2020]})
    flows = xr.DataArray([MOVES], {"year0": [2015], "origin": REGIONS, "destination": REGIONS})
    result = project(WORLD.assign(population=WORLD["population"] * scale), flows, scenario="cemr")
    expected = MOVES.sum(1) / (5 * 0.75 * PEOPLE.sum((1, 2)))
    np.testing.assert_allclose(result["emigration_rate"], [expected] * 3)


def test_unmatched_regions_are_dropped_on_request():
    flows = FLOWS.reindex([*REGIONS, "Atlantis"], fill_value=7)
    with pytest.raises(jm.InputError, match="Atlantis"):
        project(flows=flows)
    assert "Left out Atlantis, with 21 moves." in project(flows=flows, drop_unmatched=True).notes


def test_sensitivity_against_reruns():
    quota = {"USA": 1000.0, "MEX": 1e6}
    found = tables.projection_sensitivity(
        WORLD, FLOWS, "working_age", of="USA", quota=quota, **SPAN
    )
    slopes = found.sel(measure="derivative")

    def change(world=WORLD, **options):
        result = project(world, **{"quota": quota} | options)
        return float(result["working_age"].sel(year=2035, region="USA") - found["value"])

    assert change() == pytest.approx(0, abs=1e-5)
    more = xr.DataArray([[1000], [1001], [1000]], {"year0": [2020, 2025, 2030], "region": ["USA"]})
    price = float(found["shadow_price"].sel(year0=2025, destination="USA"))
    assert change(quota=more) == pytest.approx(price, rel=1e-3)
    assert not found["shadow_price"].sel(destination=["MEX", "CAN"]).any()
    assert np.isfinite(found["quota"]).all()
    later = jm.RogersCastro.standard().parameters | {"mu2": 20.001}
    slope = float(slopes["schedule"].sel(term="mu2"))
    assert change(schedule=later) == pytest.approx(0.001 * slope, rel=0.01)
    slope = float(slopes["emigration"].sel(year0=2030, origin="USA"))
    path = pd.DataFrame({"year0": [2030], "origin": ["USA"], "factor": [1.001]})
    assert change(emigration=path) == pytest.approx(0.001 * slope, rel=0.01)
    frame = tables.projection_tables(found)["sensitivities"]
    assert (frame["parameter"] == "rate").sum() == 6
    assert frame["elasticity"].abs().is_monotonic_decreasing


def test_ensemble_of_paths():
    factors = xr.DataArray([0.5, 1, 2], {"replicate": ["low", "same", "high"]})
    many = tables.projection_ensemble(WORLD, FLOWS, emigration=factors, levels=[0.5], **SPAN)
    expected = project(emigration=2.0)["support_ratio"]
    np.testing.assert_allclose(many["support_ratio_replicates"].sel(replicate="high"), expected)
    median = many["population_replicates"].median("replicate")
    np.testing.assert_allclose(many["population"].sel(quantile=0.5), median)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"end": 2033}, "whole number of 5-year steps"),
        ({"end": None}, "give the `end`"),
        ({"step": 3}, "open age"),
        ({"flows": -FLOWS}, "origin MEX, destination USA"),
        ({"world": WORLD.drop_vars("fertility")}, "no fertility"),
        ({"world": WORLD.isel(sex=[0])}, "male"),
        ({"world": WORLD.isel(age=slice(1, None))}, "run from 0"),
        ({"world": WORLD.assign(population=-WORLD["population"])}, "region MEX, sex female"),
        ({"emigration": {"FRA": 2}}, "unknown origin FRA"),
        ({"admission": {"USA": -2}}, "destination USA"),
        ({"quota": {"USA": -2}}, "destination USA"),
        ({"schedule": "eastern"}, "western_standard"),
        ({"period": 2015}, "year0"),
        ({"level": "area"}, "`level`"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(jm.InputError, match=message):
        project(**changes)


# Buettner and Muenz (2018), Tables 11, 14 and 16, in thousands: the emigrants of 2045-50 and
# 2095-2100, then the immigrants, for Africa, Asia, Europe, Latin and Northern America and Oceania.
PUBLISHED = {
    "cemr": [
        [5535.5, 16013.5, 624.2, 3969.8, 2645.6, 433.5],
        [9850.5, 14706.8, 699.7, 3545.3, 3333.2, 614.0],
        [608.8, 2050.8, 13232.0, 413.6, 11104.6, 1812.3],
        [622.4, 3134.8, 15594.0, 501.6, 11013.4, 1883.4],
    ],
    "cimr": [
        [2693.4, 15887.1, 987.8, 3773.2, 2310.3, 283.3],
        [2935.2, 20377.6, 1439.7, 4657.0, 2437.7, 302.1],
        [1205.2, 1511.3, 9324.0, 408.9, 10988.4, 2497.4],
        [2194.3, 1374.1, 9376.9, 362.4, 14412.0, 4429.6],
    ],
    "hmean": [
        [3605.3, 15679.1, 720.7, 3837.4, 2374.5, 334.2],
        [4481.8, 16227.1, 798.5, 3923.5, 2704.5, 406.7],
        [783.6, 1663.7, 10791.6, 402.4, 10880.8, 2029.2],
        [923.0, 1765.3, 11309.6, 410.7, 11780.6, 2352.7],
    ],
}
# Table 10, per 1,000, with the origins across.
CRUDE_RATES = [
    [0, 0.0135, 0.0408, 0.0033, 0.0351, 0.0249],
    [0.1012, 0, 0.0677, 0.0303, 0.1865, 0.2112],
    [0.2669, 0.2671, 0, 0.2868, 0.7952, 1.0140],
    [0.0013, 0.0029, 0.0035, 0, 0.1379, 0.0084],
    [0.0831, 0.2807, 0.0205, 0.7154, 0, 0.1925],
    [0.0174, 0.0546, 0.0287, 0.0051, 0.0285, 0],
]


@pytest.fixture(scope="module")
def six_regions(data):
    flows = jm.io.read_flows(data / "flows" / "world_regions_2005.csv")
    wpp = jm.io.read_wpp(data / "wpp2015")
    return tables.project(wpp, flows, start=2005, scenario=list(PUBLISHED))


@pytest.mark.parametrize(
    ("scenario", "within"), [("cemr", 0.012), ("cimr", 0.023), ("hmean", 0.031)]
)
def test_tables_11_14_and_16(six_regions, scenario, within):
    result = six_regions.sel(scenario=scenario, year0=[2045, 2095])
    found = np.concatenate(
        [result[name].sum(["sex", "age"]) for name in ("emigrants", "immigrants")]
    )
    np.testing.assert_allclose(found / 1000, PUBLISHED[scenario], rtol=within)


def test_table_10(six_regions):
    first = six_regions.sel(scenario="cemr", year0=2005)
    # The paper leaves out small countries, which hold 1% of Oceania's people (its Table 1).
    covered = [0.9999, 1, 0.9995, 0.9991, 0.9996, 0.9897]
    exposure = first["person_years"].sum(["sex", "age"]) * covered
    rates = tables.occurrence_exposure_rates(first["flows"], exposure).to_numpy()
    np.testing.assert_allclose(1000 * rates.T, CRUDE_RATES, rtol=0.001, atol=5e-5)


def test_table_c2(six_regions):
    medians = six_regions["emigrant_median_age"].sel(scenario="hmean", region=["Europe", "Africa"])
    profile = tables.schedule_rates("standard", six_regions["age"])
    proportionate = float(tables.median_age(tables.impose_profile(1, profile)))
    np.testing.assert_allclose(medians.sel(year0=2005), [27.35, 21.46], atol=0.3)
    np.testing.assert_allclose(medians.sel(year0=2095), [27.54, 25.62], atol=0.3)
    assert proportionate == pytest.approx(27.70, abs=0.1)


@pytest.fixture(scope="module")
def wpp(data):
    return jm.io.read_wpp(data / "wpp2019")


def test_without_migration_the_world_follows_the_medium_variant(wpp):
    result = tables.project(wpp)
    found, medium = (x["population"].sel(year=2050) for x in (result, wpp.sel(region="World")))
    # The figure that docs/projection.md reports, to its last digit. It is no bound of the method.
    assert 100 * abs(float(found.sum() / medium.sum()) - 1) == pytest.approx(0.034, abs=0.0005)

    # Few move after 55, so the UN's cohorts shrink by deaths alone. Mortality rises by k = 0.096 a
    # year of age, and a step of h = 5 years is exact to the first order in k h: the next term of
    # the mean of exp(k t) over a step, by the trapezoid rule, is (k h)² / 12.
    ours = result["population"].sum(["region", "sex"])
    un = wpp["population"].sel(region=result["region"]).sum(["region", "sex"])
    ages = np.arange(55, 85, 5)
    found, medium = (
        x.sel(year=2020, age=ages).data - x.sel(year=2025, age=ages + 5).data for x in (ours, un)
    )
    np.testing.assert_allclose(found, medium, rtol=(0.096 * 5) ** 2 / 12)


def test_every_country_to_2100_in_all_five_scenarios(wpp, data):
    flows = jm.io.read_flows(data / "flows" / "abel_cohen.csv.gz")
    result = tables.project(wpp, flows, scenario=["cemr", "cimr", "hmean", "cmig", "mzero"])
    assert result["population"].shape == (5, 17, 200, 2, 21)
    assert min(result[name].min() for name in ("population", "deaths", "flows")) >= 0
    events = (result["immigrants"] - result["emigrants"] - result["deaths"]).sum("age")
    change = result["population"].sum("age").diff("year")
    np.testing.assert_allclose(change, events + result["births"], atol=0.01)
    np.testing.assert_array_equal(result["capped"].any(["year0", "region"]), [0, 1, 0, 1, 0])
    asked = (result["flows"].sum(["origin", "destination"]) + result["capped"].sum("region"))[3]
    np.testing.assert_allclose(asked, float(flows.sel(year0=2015).sum()))
    assert sum("more emigrants than there are" in note for note in result.notes) == 2


def test_groups_are_not_projected_beside_their_members(wpp):
    names = ["Mexico", "Europe", "World", "Central America", "Eastern Africa", "Africa"]
    result = tables.project(wpp, pd.DataFrame(1e4, names, names), end=2025)
    assert list(result["region"].values) == ["Mexico", "Europe", "Eastern Africa"]
