"""Intakes, their mix, bans, changes of fertility and mortality, and the world outside."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from study_world import AGES, FLOWS, REGIONS, SEXES, SPAN, WORLD, admitted, check_accounts, project

import jaxmig as jm
from jaxmig import tables

SOURCES = pytest.mark.parametrize("source", ["stocks", "flows"])


@SOURCES
def test_an_intake_sets_the_admissions_above_or_below_the_baseline(source):
    changes = ["CAN admits 30000 a year from 2025", "USA admits -40%", "MEX admits +20% to 2025"]
    result = project(source, what_if=changes)
    check_accounts(result)
    canada, usa, mexico = (admitted(result, x) for x in ("CAN", "USA", "MEX"))
    np.testing.assert_allclose(canada[1, 1:], 150_000, 1e-9)
    np.testing.assert_allclose(usa[1], 0.6 * usa[0], 1e-9)
    np.testing.assert_allclose(mexico[1, :2], 1.2 * mexico[0, :2], 1e-9)
    np.testing.assert_allclose(result["admissions"].sel(region="CAN"), canada)
    assert result["turned_away"].sel(case="what_if", region="USA")[0] == pytest.approx(
        0.4 * usa[0, 0], 0.02
    )
    if source == "stocks":
        returning = result["returning"].sel(destination="MEX", year0=2020).sum("origin")
        assert returning[1] == pytest.approx(float(returning[0]), 1e-9)


@SOURCES
def test_the_baselines_own_intake_changes_nothing(source):
    result = project(source, what_if=["CAN admits +0%", "USA admits 100%"])
    np.testing.assert_allclose(*result["population"], 1e-9)


def test_other_origins_make_up_for_those_that_run_out():
    result = project(what_if=["CAN admits 200000 a year to 2020", "USA admits +0%"])
    check_accounts(result)
    assert admitted(result, "CAN")[1, 0] == pytest.approx(1e6, 1e-9)
    assert not any("cannot supply" in note for note in result.notes)


@SOURCES
def test_an_intake_that_the_world_cannot_supply_says_so(source):
    result = project(source, what_if=["CAN admits 50 million a year", "USA admits +0%"])
    check_accounts(result)
    assert any("cannot supply" in note and "CAN (" in note for note in result.unmet)
    assert set(result.unmet) < set(result.notes)


MIX = pd.DataFrame(
    [("CAN", "India", "F", "25-29", "75%"), ("CAN", "MEX", "M", "30-34", "25%")],
    columns=["dest", "birthplace", "sex", "age", "weight"],
)


@SOURCES
@pytest.mark.parametrize("change", ["CAN admits 10000 a year", None])
def test_a_mix_chooses_who_is_admitted(source, change):
    result = project(source, intake=MIX, what_if=change or "CAN admits +0%")
    check_accounts(result)
    before, after = admitted(result, "CAN")
    np.testing.assert_allclose(after, 50_000 if change else before, 1e-7)
    own = result.sel(case="what_if")
    came = own.get("outward", own["flows"]).sel(destination="CAN")
    np.testing.assert_allclose(came, np.outer(after, [0.25, 0, 0, 0.75]), 1e-7, 1e-6)
    returns = float(own["returning"].sel(destination="CAN").sum()) if source == "stocks" else 0
    young = own["immigrants"].sel(region="CAN", sex="female", age=25).sum()
    assert 0 <= young - 0.75 * after.sum() + 1e-3 <= returns + 1


def test_a_mix_alone_leaves_the_number_and_what_it_does_not_name():
    ages = pd.DataFrame({"dest": "CAN", "age": ["20-29"], "weight": 1, "year0": 2025})
    result = project(intake=ages)
    np.testing.assert_allclose(*admitted(result, "CAN"), 1e-9)
    np.testing.assert_allclose(*result["population"].sel(year=2025), 1e-9)
    before, after = result["outward"].sel(destination="CAN", year0=2025)
    np.testing.assert_array_equal(after.argsort(), before.argsort())
    old, new = result["immigrants"].sel(region="CAN", year0=2025, age=[20, 25]).sum(["sex", "age"])
    assert new > admitted(result, "CAN")[1, 1] > old


def test_a_ban_by_birthplace_also_stops_those_who_come_from_elsewhere():
    result = project(what_if="USA closed to born IND, Canada", diversion=0.5)
    check_accounts(result)
    first = result.sel(year0=2020)
    before, after = first["outward"].sel(origin="IND")
    assert after.sel(destination="USA") == 0
    assert before.sum() - after.sum() == pytest.approx(0.5 * float(before.sel(destination="USA")))
    # Those who move on from Mexico were born in India or Canada, or are going home.
    assert first["onward"].sel(origin="MEX", destination="USA").values.round(9).tolist()[1] == 0
    assert first["turned_away"].sel(case="what_if", region="USA") == pytest.approx(
        -np.diff(admitted(result, "USA")[:, 0])[0]
    )
    with pytest.raises(jm.InputError, match='write "IND>USA closed"'):
        project("flows", what_if="USA closed to born IND")


def test_free_movement_counts_towards_a_members_intake_and_not_its_blocs():
    blocs = {"North": ["USA", "CAN"]}
    member, bloc = (
        project("flows", blocs=blocs, what_if=f"{x} admits 8000 a year") for x in ("CAN", "North")
    )
    np.testing.assert_allclose(admitted(member, "CAN")[1], 40_000)
    assert member["flows"].sel(case="what_if", origin="USA", destination="CAN")[0] == pytest.approx(
        6e3, 0.01
    )
    outside = bloc["flows"].sel(case="what_if", origin=["MEX", "IND"], destination=blocs["North"])
    np.testing.assert_allclose(outside.sum(["origin", "destination"]), 40_000)
    shown = tables.what_if_changes(bloc)["admissions"].sel(case="what_if", region="North")
    np.testing.assert_allclose(shown, 40_000)


def life_expectancy(rates):
    """By small steps of age. Within a group the rate rises as in Greville's formula."""
    ages = np.arange(0, 200, 0.01) + 0.005
    group = np.minimum(ages // 5, len(AGES) - 1).astype(int)
    return 0.01 * np.exp(-0.01 * np.cumsum(rates[group])).sum()


def test_changes_of_fertility_and_life_expectancy():
    changes = ["USA tfr 1.2 from 2020 by 2030", "MEX tfr +10%", "CAN e0 +3 from 2025"]
    study = tables.prepare_study(WORLD, FLOWS, **SPAN, what_if=changes)
    new, old = study.vital.changed(study.policy.tfr, study.policy.e0), study.vital
    usual = 20 * (0.075 + 1.5 * 0.004)
    np.testing.assert_allclose(
        5 * new.fertility[:, 1].sum(-1), usual + (1.2 - usual) * np.array([0.25, 0.75, 1])
    )
    np.testing.assert_allclose(new.fertility[:, 0], 1.1 * old.fertility[:, 0])
    gains = [life_expectancy(np.asarray(x)) for x in new.mortality[:, 2, 0]]
    # Constant rates within the groups are right to a few per cent of a change.
    np.testing.assert_allclose(
        np.array(gains) - life_expectancy(np.asarray(old.mortality[0, 2, 0])), [0, 3, 3], 0.03, 1e-9
    )
    before, after = study.compare()
    assert after.births[0, 0].sum() / before.births[0, 0].sum() == pytest.approx(1.1, 0.005)
    assert after.deaths[1, 2].sum() < 0.9 * before.deaths[1, 2].sum()


def test_each_replicate_follows_one_trajectory():
    on = {"trajectory": [1, 11, 21], "region": ["USA", "FRA"], "year0": [2020, 2025]}
    levels = xr.DataArray(
        np.array([1.0, 1.5, 2.5])[:, None, None] * np.ones((2, 2)), on, name="tfr"
    )
    drawn = tables.projection_ensemble(
        WORLD, FLOWS, **SPAN, trajectories=levels, replicates=4, spread=0
    )
    for number, level in enumerate([1.0, 1.5, 2.5, 1.0]):
        alone = project("flows", what_if=f"USA tfr {level}")["population"][1].sum(["sex", "age"])
        np.testing.assert_allclose(drawn["population_replicates"][number], alone, 1e-8)
    assert "trajectories of fertility" in drawn.attrs["varies"]
    assert any("no trajectories of total fertility for MEX, CAN, IND" in x for x in drawn.notes)


def test_migration_from_and_to_abroad():
    assert any("closed to the rest of the world" in x for x in project("flows").notes)
    rows = pd.DataFrame(
        {"region": REGIONS, "immigrants": [0, 5e4, 2e4, 10], "emigration_rate": 0.002}
    )
    result = project("flows", abroad=rows, what_if=["USA -50%", "MEX admits 1000 a year"])
    check_accounts(result)
    assert not any("closed to the rest" in x for x in result.notes)
    np.testing.assert_allclose(
        result["from_abroad"][:, -1], [[0, 5e4, 2e4, 10], [5e3, 2.5e4, 2e4, 10]]
    )
    np.testing.assert_allclose(
        result["to_abroad"], 0.002 * result["person_years"].sum(["sex", "age"])
    )
    np.testing.assert_allclose(result["turned_away"].sel(case="what_if", region="USA"), 2.5e4)


def test_yearly_counts_abroad_by_sex_and_age():
    rows = pd.DataFrame(
        [
            ("USA", y, y + 1, s, a, y - 2019, 100.0)
            for y in range(2020, 2027)
            for s in SEXES
            for a in ("0-14", "15+")
        ],
        columns=["region", "year0", "year1", "sex", "age", "immigrants", "emigrants"],
    )
    result = project("flows", abroad=rows)
    check_accounts(result)
    np.testing.assert_allclose(
        result["from_abroad"].sel(region="USA"), [4 * 15, 4 * 32.5, 4 * 32.5]
    )
    np.testing.assert_allclose(result["to_abroad"].sel(region="USA"), 2000)
    assert any("no row for MEX, CAN, IND" in x for x in result.notes)


@pytest.mark.parametrize(
    ("option", "rows", "message"),
    [
        ("intake", {"dest": ["CAN"], "weight": [1]}, "chooses nothing"),
        ("intake", {"dest": ["CAN"], "skill": ["high"], "weight": [1]}, "column skill"),
        ("intake", {"dest": ["CAN"], "sex": ["f"], "weight": [-1]}, "row 1 has -1"),
        ("intake", {"dest": ["CAN"], "birthplace": ["CAN"], "weight": [1]}, "own natives"),
        ("intake", {"dest": ["CAN"], "age": ["young"], "weight": [1]}, "age young"),
        ("intake", {"dest": ["CAN"] * 2, "sex": "f", "weight": 1}, "two rows for CAN, f"),
        ("abroad", {"region": ["FRA"], "immigrants": [1]}, "names FRA"),
        ("abroad", {"region": ["USA"], "immigrants": [np.nan]}, "row 1 has nan"),
        ("abroad", {"region": ["USA"], "emigration_rate": [3.5]}, "not for each 1,000"),
        ("abroad", {"region": ["USA"], "year0": [2030], "immigrants": [1]}, "no figures for USA"),
    ],
)
def test_bad_tables(option, rows, message):
    with pytest.raises(jm.InputError, match=message):
        project("flows", **{option: pd.DataFrame(rows)})


@given(
    st.lists(
        st.sampled_from(
            [
                "USA",
                "A,B",
                ">",
                "-",
                "+",
                "=",
                "10",
                "1,000",
                "%",
                "admits",
                "a year",
                "tfr",
                "e0",
                "by",
                "from",
                "to",
                "2030",
                "closed",
                "born",
                " ",
            ]
        ),
        max_size=7,
    )
)
def test_any_wording_is_read_or_refused_plainly(words):
    try:
        assert tables.what_if_question(" ".join(words)).startswith("What if ")
    except jm.InputError as error:
        assert " ".join(words) in str(error)


def test_abroad_goes_on_from_its_last_period_whatever_the_step_and_varies():
    one = WORLD.sel(region=["CAN"])
    past = pd.DataFrame({"year0": [2005, 2010], "year1": [2010, 2015], "immigrants": [1, 500]})
    plain = pd.DataFrame({"immigrants": [500]})
    for rows, step in ((past, 5), (plain, 5), (plain, 1)):
        result = tables.project(one, **SPAN, abroad=rows, step=step)
        np.testing.assert_allclose(result["from_abroad"], 100 * step)
    drawn = tables.projection_ensemble(one, **SPAN, abroad=plain, replicates=3)
    assert len(set(drawn["immigrants_replicates"][:, -1, 0].values)) == 3


@pytest.mark.parametrize(("places", "admissions"), [(6000, 30_000), (9000, 40_000)])
def test_a_quota_is_a_ceiling_on_an_intake_in_either_order(places, admissions):
    changes = ["CAN admits 8000 a year", f"CAN ={places} a year"]
    for order in (changes, changes[::-1]):
        np.testing.assert_allclose(admitted(project("flows", what_if=order), "CAN")[1], admissions)


def test_a_mix_and_its_numbers_may_come_in_two_tables():
    numbers = pd.DataFrame({"year0": [2020], "year1": 2035, "dest": "CAN", "admissions": 150_000})
    both, said = (
        project("flows", intake=[numbers, MIX]),
        project("flows", intake=MIX, what_if="CAN admits 10000 a year"),
    )
    np.testing.assert_allclose(both["population"], said["population"])
    with pytest.raises(jm.InputError, match="one table of weights"):
        project("flows", intake=[MIX, MIX])
