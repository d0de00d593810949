import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose

import jaxmig as jm
from jaxmig import io, tables
from jaxmig.multistate import survival_ratios

AGES = list(range(0, 60, 5))
ON = {"region": ["North", "South"], "sex": ["female", "male"], "age": AGES}
RANDOM = np.random.default_rng(0)
START = xr.DataArray(RANDOM.uniform(900, 1100, (2, 2, 12)), ON)
RATES = xr.DataArray(0.001 * np.exp(0.06 * np.array(AGES)), {"age": AGES})
RATIOS = np.asarray(survival_ratios(RATES.to_numpy()))
BIRTHS = xr.DataArray(
    [[[500.0, 520], [400, 410]], [[450, 480], [390, 400]]],
    {"year0": [2000, 2005], "region": ON["region"], "sex": ON["sex"]},
)
GAINS = START.copy(data=RANDOM.normal(0, 20, START.shape))


def grown(people, born):
    older = np.concatenate([born.data[..., None], people.data[..., :-1]], -1)
    older[..., -1] += people.data[..., -1]
    return people.copy(data=older * RATIOS)


def counts(**years):
    return xr.concat(years.values(), pd.Index([int(y[1:]) for y in years], name="year"))


DECADE = counts(y2000=START, y2010=grown(grown(START, BIRTHS[0]), BIRTHS[1]) + GAINS)
GIVEN = {"population": DECADE, "births": BIRTHS, "death_rate": RATES}


def test_a_decade_of_life_table_survival_leaves_the_migrants_that_were_added():
    found = tables.residual_migration(GIVEN)
    assert_allclose(found["net_migration"][0], GAINS, atol=1e-9)
    lived = 5 * DECADE.sum(["year", "sex", "age"])
    assert_allclose(found["rate"][0], 1000 * GAINS.sum(["sex", "age"]) / lived)
    assert found["year1"].item() == 2010


def test_tidy_frames_in_any_order_with_other_open_groups_give_the_same():
    first = xr.concat([START[..., :9], START[..., 9:].sum("age").expand_dims(age=[45])], "age")
    rows = [x.to_series().rename("n").reset_index() for x in (first, DECADE[1])]
    people = pd.concat([rows[0].assign(year=2000), rows[1].assign(year=2010)])
    people = people.replace({"female": "F", "male": "M"}).iloc[::-1]
    births = BIRTHS.to_series().rename("births").reset_index()
    found = tables.residual_migration(GIVEN | {"population": people, "births": births})
    assert_allclose(found["net_migration"][0].sel(ON)[..., :-1], GAINS[..., :-1], atol=1e-9)


def test_a_lower_open_group_has_the_life_tables_ratio():
    people = counts(y2000=START[..., :9], y2005=START[..., :9])
    flat = xr.full_like(RATES, 0.01).sel(age=[0, 55])
    found = tables.residual_migration({"population": people, "death_rate": flat})
    ratio = (START[..., 8] - found["net_migration"][0, ..., -1]) / START[..., 7:9].sum("age")
    assert_allclose(ratio, np.exp(-0.05), rtol=2e-4)
    assert "children born in a period have no estimate" in found.attrs["notes"][0]


def test_census_ratios_need_no_life_table_and_children_follow_the_women():
    found = tables.residual_migration({"population": DECADE}, survival="census")["net_migration"][0]
    assert_allclose(found.sum("region")[:, 2:], 0, atol=1e-9)
    mothers = found[:, 0, 3:9].sum("age") / DECADE[1, :, 0, 3:9].sum("age")
    assert_allclose(found[:, 1, 0], DECADE[1, :, 1, 0] * mothers / 4)


def test_a_missing_age_group_is_no_emigration():
    given = {"population": DECADE.where((DECADE.age != 20) | (DECADE.year == 2000))}
    found = tables.residual_migration(given | {"births": BIRTHS, "deaths": BIRTHS}, method="vital")
    assert found["total"].isnull().all() and "2 of the 2 totals" in found.attrs["notes"][-1]


def test_vital_statistics_from_plain_dicts():
    people = pd.Series({(1960, "A"): 100, (1970, "A"): 130, (1960, "B"): 50, (1970, "B"): 40})
    given = {"population": people.rename_axis(["year", "region"])}
    given |= {"births": {"B": 5, "A": 30}, "deaths": {"A": 10, "B": 7}}
    assert tables.residual_migration(given)["total"].values.tolist() == [[10, -8]]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"method": "cohort"}, "as long as an age group"),
        ({}, {"method": "vital"}, "needs the deaths"),
        ({}, {"years": [2000, 2005]}, "no population by age for 2005"),
        ({}, {"nation": "North"}, "goes with census"),
        ({}, {"survival": RATES[:-3]}, "age at the end"),
        ({"death_rate": 1000 * RATES}, {}, "not for each 100 or 1,000"),
        ({"mortality": RATES}, {}, "unknown mortality"),
        ({"population": -DECADE}, {}, "region North, sex female, age 0, year 2000"),
        ({"population": DECADE.assign_coords(year=[2000, 2008])}, {}, "no multiple"),
        ({"population": DECADE.drop_sel(age=20)}, {}, "of one width"),
        ({"births": BIRTHS.sum("region")}, {}, "must be by region"),
        ({"death_rate": RATES.expand_dims(year0=[2005])}, {}, "does not cover 2000"),
    ],
)
def test_bad_input(changes, options, message):
    with pytest.raises(jm.InputError, match=message):
        tables.residual_migration(GIVEN | changes, **options)


def test_a_projections_net_migration_comes_back(un_files):
    wpp = io.read_wpp(un_files).sel(region=["DEU", "MEX", "USA"])
    moves = [[0, 1e4, 3e5], [2e4, 0, 9e5], [1e5, 2e5, 0]]
    flows = xr.DataArray(moves, dict.fromkeys(("origin", "destination"), wpp["region"].values))
    future = tables.project(wpp, flows, start=2020, end=2030)
    given = {"population": future["population"], "death_rate": wpp["death_rate"]}
    given |= {"fertility": wpp["fertility"], "sex_ratio": wpp["sex_ratio"]}
    known = tables.flow_measures(future["flows"])["net_migration"]
    for method in ("average", "cohort", "time"):
        found = tables.residual_migration(given, method=method)["total"]
        assert_allclose(found, known, rtol=0.002)
    decade = tables.residual_migration(given, method="average", years=[2020, 2030])["total"]
    assert_allclose(decade[0], known.sum("year0"), rtol=0.01)


def test_the_methods_come_close_to_wpps_net_migration(data):
    wpp = io.read_wpp(data / "wpp2019")
    for method, within in {"vital": 1e-4, "forward": 0.012, "average": 0.0125}.items():
        found = tables.residual_migration(wpp, method=method, years=range(1990, 2021, 5))
        ours, theirs = xr.align(found["total"], wpp["net_migration"])
        assert ours.shape == (6, 201) and abs(ours - theirs).sum() < within * abs(theirs).sum()


@pytest.fixture(scope="module")
def world_bank(data):
    demography = io.read_demography(data / "world/demography.csv")
    distance = tables.great_circle_distances(io.read_capitals(data / "world/capitals.csv"))
    stocks = io.read_stocks(data / "stocks/world_bank.csv.gz")
    return tables.estimate_flows(stocks, demography, methods="da_min_open", distance=distance)


def test_the_comparison_with_the_un_has_the_slopes_of_abels_table_14(data, world_bank):
    found = tables.compare_net_migration(world_bank, io.read_wpp(data / "wpp2019")).sel(
        estimator="da_min_open"
    )
    assert_allclose(found["slope"], [0.53494, 0.74672, 0.64345, 0.66924], atol=0.04)
    assert_allclose(found["slope_error"], [0.01721, 0.01508, 0.02244, 0.02919], atol=0.003)
    outliers = abs(found["gap_rate"]).max("year0").to_series().nlargest(5).index
    assert {"HKG", "MAC", "DJI", "SOM"} <= set(outliers)  # all named in the paper
    one = found.sel(year0=1990).dropna("region")
    peer = sm.RLM(one["estimated_rate"].data, sm.add_constant(one["reference_rate"].data)).fit()
    assert_allclose([one["intercept"], one["slope"]], peer.params, rtol=1e-4)
    assert_allclose(one["slope_error"], peer.bse[1], rtol=1e-4)


def test_the_log_normal_model_of_abels_table_15_as_far_as_there_are_covariates(data, world_bank):
    wpp = io.read_wpp(data / "wpp2019").sel(year=range(1965, 2000, 10), year0=range(1965, 2000, 10))
    people = wpp["population"].sum("sex").rename(year="year0")
    by_country = xr.Dataset(
        {
            "population": people.sum("age"),
            "support": people.sel(age=slice(15, 60)).sum("age") / people[..., 13:].sum("age"),
            "infant": wpp["death_rate"].isel(mortality_age=0).mean("sex"),
        }
    )
    by_country = by_country.reset_coords(drop=True).assign_coords(year0=world_bank["year0"].data)
    terms = [f"log({end}_{name})" for name in by_country for end in ("destination", "origin")]
    terms += ["log(distcap)", "contig", "comlang_off", "comlang_ethno", "colony"]
    covariates = [by_country, io.read_covariates(data / "world/cepii.csv")]
    options = {"family": "lognormal", "min_flow": 0.5, "constraint": "none", "errors": "model"}
    fit = tables.fit_gravity(world_bank["da_min_open"], covariates, terms, **options)
    ours = fit["estimate"].to_series()
    ties = ours[["contig", "comlang_off", "comlang_ethno", "colony"]] / np.log(10)
    assert_allclose(ties, [0.737, 0.264, 0.325, 0.686], atol=0.05)
    # The paper's terms for land area, which there is none of here, go to the populations.
    assert_allclose(ours.iloc[:2], [0.206 + 0.210, 0.423 + 0.047], atol=0.01)
    assert ours["log(distcap)"] == pytest.approx(-1.026, abs=0.03)
    # Infant mortality stands in for traits that only the paper has, so no bound on the gap to
    # its -0.704 and -0.083 follows. These are the figures of docs/gravity.md, to their last digit.
    assert_allclose(ours.iloc[4:6], [-0.82, -0.22], atol=0.005)

    rows = world_bank["da_min_open"].to_series().rename("flow").reset_index()
    rows = rows.query("flow >= 0.5 and origin != destination")
    rows = rows.join(covariates[1].to_dataframe(), on=list(covariates[1].dims))
    for end in ("origin", "destination"):
        traits = by_country.to_dataframe(["region", "year0"]).add_prefix(f"{end}_")
        rows = rows.join(traits, on=[end, "year0"])
    formula = f"log(flow) ~ C(year0) + {' + '.join(terms)}".replace("log(", "np.log(")
    peer = sm.OLS.from_formula(formula, rows).fit().params
    assert_allclose(ours[terms], peer[[t.replace("log(", "np.log(") for t in terms]], rtol=1e-6)


def test_a_merge_and_each_sex_are_compared_with_their_own_demography():
    on = {"sex": ["female", "male"], "region": list("ABCD")}
    people = xr.DataArray(
        [[[1000] * 4] * 2, [[1030, 990, 980, 1000], [1000] * 4]], {"year": [2000, 2005], **on}
    )
    none = xr.DataArray(np.zeros((1, 2, 4)), {"year0": [2000], **on})
    demography = xr.Dataset({"population": people, "births": none, "deaths": none})
    flows = pd.DataFrame(
        [
            (2000, 2005, "female", "B", "A", 10),
            (2000, 2005, "female", "C", "A", 15),
            (2000, 2005, "male", "A", "C", 4),
        ],
        columns=["year0", "year1", "sex", "orig", "dest", "flow"],
    )
    found = tables.compare_net_migration(flows, demography, merge={"D": "C"})
    found = found.sel(region=list("ABC")).squeeze()
    assert_allclose(found["gap"], [[-5, 0, 5], [-4, 0, 4]])
    assert_allclose(found["reference_rate"].sel(sex="female", region="C"), -20e3 / (5 * 1990))
