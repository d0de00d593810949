"""The admissions that meet a goal, and its price."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from study_world import AGES, FLOWS, SEXES, SPAN, WORLD, check_accounts, project

import jaxmig as jm
from jaxmig import tables


def solved(source, *goals, **options):
    result = project(source, target=list(goals), **options)
    frames = tables.projection_tables(result)
    return result.sel(case="what_if"), frames["policy"], frames["targets"]


def test_several_goals_are_met_and_their_policy_gives_them_again():
    goals = (
        "CAN working_age >= 400000",
        "USA net = 30000 a year",
        "MEX foreign_born_share >= 2%",
    )
    result, policy, targets = solved("stocks", *goals)
    check_accounts(result)
    assert list(policy) == ["year0", "year1", "dest", "admissions", "baseline"]
    assert list(targets) == ["year", "region", "measure", "target", "reached", "price"]
    assert result["working_age"].sel(region="CAN")[1:].min() == pytest.approx(4e5, 1e-6)
    assert result["foreign_born_share"].sel(region="MEX")[1:].min() == pytest.approx(0.02, 1e-6)
    net = (result["immigrants"] - result["emigrants"]).sel(region="USA").sum(["sex", "age"])
    np.testing.assert_allclose(net, 150_000, 1e-6)
    sentences = [
        f"{x.dest} admits {x.admissions} from {x.year0} to {x.year0}" for x in policy.itertuples()
    ]
    for again in (project(intake=policy), project(what_if=sentences)):
        np.testing.assert_allclose(again["population"][1], result["population"], 1e-9)


@pytest.mark.parametrize(
    ("goal", "value", "others"),
    [
        ("USA population >= {} in 2035", 3.6e6, []),
        ("USA support_ratio >= {} in 2030", 4.5, ["CAN population = 700000 in 2035"]),
        ("CAN working_age = {} in 2025", 4e5, ["CAN working_age = 430000 from 2030"]),
    ],
)
def test_a_price_agrees_with_solving_again(goal, value, others):
    step = 2e-3 * value
    down, here, up = (solved("stocks", goal.format(value + x), *others) for x in (-step, 0, step))
    slope = (up[1]["admissions"].sum() - down[1]["admissions"].sum()) / (2 * step)
    assert here[2]["price"][0] == pytest.approx(slope, 0.01) and slope != 0


def test_a_goal_that_is_met_anyway_costs_nothing():
    _, policy, targets = solved("stocks", "USA population >= 1000")
    np.testing.assert_allclose(policy["admissions"], policy["baseline"])
    assert not targets["price"].any()


def test_a_quota_limits_the_admissions_and_an_intake_fixes_them():
    changes = ["USA =30000 a year from 2030", "USA admits 1000 to 2020"]
    _, policy, targets = solved("flows", "USA population >= 3600000 in 2035", what_if=changes)
    assert policy["admissions"][[0, 2]].tolist() == pytest.approx([1000, 150_000])
    assert targets["reached"][0] == pytest.approx(3.6e6, 1e-6)


def test_a_blocs_members_share_its_admissions():
    blocs = {"North": ["USA", "CAN"]}
    result, policy, targets = solved("flows", "North working_age >= 2600000", blocs=blocs)
    assert set(targets["region"]) == {"North"}
    assert result["working_age"].sel(region=blocs["North"]).sum("region")[
        1:
    ].min() == pytest.approx(2.6e6, 1e-6)
    outside = result["flows"].sel(origin=["MEX", "IND"], year0=2020).sum("origin")
    assert outside[1] / outside[2] == pytest.approx(65 / 18, 1e-6)
    again = project("flows", blocs=blocs, intake=policy)
    np.testing.assert_allclose(again["population"][1], result["population"], 1e-7)


@pytest.mark.parametrize(
    ("goal", "limit"),
    [
        ("USA population <= 1000000 in 2035", "USA closed"),
        ("USA population >= 9000000 in 2035", "USA admits 100000"),
    ],
)
def test_an_impossible_goal_names_the_nearest_value(goal, limit):
    nearest = project("flows", what_if=limit)["population"][1, -1, 1].sum()
    with pytest.raises(jm.InfeasibleError, match=f'"{goal}".* can be reached is {nearest:,.0f}'):
        project("flows", target=goal, what_if="USA =100000")


def test_a_goal_beyond_what_the_origins_have():
    with pytest.raises(jm.InfeasibleError, match="at their limit"):
        project(target="USA population >= 50000000 in 2030")


def test_one_country_against_a_cohort_component_model():
    country = WORLD.sel(region=["CAN"], year=2020, drop=True)[
        ["population", "death_rate", "fertility"]
    ]
    country = country.transpose("region", "sex", "age")
    country["fertility"] = country["fertility"] / 2
    country["population"] = country["population"] * np.where(AGES < 15, 0.5, 1)
    ages = np.exp(-(((AGES - 25) / 12) ** 2))
    shares = np.array([0.4, 0.6])[:, None] * ages / ages.sum()
    rows = [
        ("CAN", sex, age, 1e3 * shares[s, a])
        for s, sex in enumerate(SEXES)
        for a, age in enumerate(AGES)
    ]
    abroad = pd.DataFrame(rows, columns=["region", "sex", "age", "immigrants"])
    options = SPAN | {"abroad": abroad, "target": "CAN working_age constant"}
    found = tables.project(country, **options)["admissions"][1, :, 0]

    survival = np.asarray(jm.multistate.survival_ratios(country["death_rate"].to_numpy()))
    fertility = country["fertility"].to_numpy().ravel()

    def older(x):
        return np.column_stack([np.zeros(2), x[:, :-2], x[:, -2:].sum(1)])

    def step(start, admitted):
        arrivals = admitted * (shares + older(shares)) / 2
        end = survival * older(start) + (1 + survival) / 2 * arrivals
        births = 2.5 * fertility @ (start[0] + end[0])
        end[:, 0] += survival[0] * births * np.array([1, 1.05]) / 2.05
        return end

    people = country["population"].transpose("region", "sex", "age").to_numpy()[0]
    wanted = people[:, 3:13].sum()
    for ours in found:
        theirs = brentq(lambda x, start=people: step(start, x)[:, 3:13].sum() - wanted, 0, 1e6)
        # The goal is met to 1e-7 of the working ages.
        assert ours == pytest.approx(theirs, abs=3e-7 * wanted)
        people = step(people, theirs)


def test_the_replicates_that_meet_a_goal_are_counted():
    options = SPAN | {"target": "USA population >= 3600000 in 2035", "replicates": 40}
    drawn = tables.projection_ensemble(WORLD, FLOWS, **options)
    met = drawn["population_replicates"].sel(region="USA", year=2035) >= 3.6e6 * (1 - 1e-5)
    assert 0 < drawn["met"].item() == met.mean() < 1
