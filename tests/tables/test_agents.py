import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmig as jm
from jaxmig import tables

REGIONS = ["MEX", "USA", "CAN"]
SHARES = np.array([[0.6, 0.3, 0.1], [0.1, 0.8, 0.1], [0.1, 0.3, 0.6]])
PREFERENCES = xr.DataArray(SHARES, {"origin": REGIONS, "destination": REGIONS})
PEOPLE = {"Canada": 100, "Mexico": 500.2, "United States": 400}
PAPER = jm.datasets.four_countries()


def test_labels_are_aligned_by_name_and_persons_add_up():
    result = tables.simulate(3, PEOPLE, PREFERENCES, {"US": 50})
    plain = jm.simulate(jax.random.key(3), [500, 400, 100], SHARES, [np.inf, 50, np.inf])
    np.testing.assert_array_equal(result.table, plain.table)
    assert result.arrivals.sel(destination="USA") == 50
    assert "Rounded the population to whole persons (0.2 in all)." in result.attrs["notes"]
    persons = tables.person_table(result)
    assert list(persons) == ["origin", "preference", "residence"]
    np.testing.assert_array_equal(pd.crosstab(persons.origin, persons.residence), result.table)
    pd.testing.assert_frame_equal(tables.person_table(result, slice(990, None)), persons[990:])
    assert tables.simulation_tables(result)["totals"].movers[0] == result.flows.sum()


def test_scenarios_of_a_sample_with_a_bloc():
    quota = xr.DataArray([[1000], [900]], {"scenario": ["now", "cut"], "destination": ["North"]})
    people = pd.Series([5000, 4000, 1000], REGIONS)
    options = {"blocs": {"North": ["USA", "CAN"]}, "size": 1000, "replicates": 20}
    result = tables.simulate_counts(0, people, PREFERENCES, quota, **options)
    admitted = result.departures.sel(origin="MEX")
    assert (admitted == xr.DataArray([100, 90], dims="scenario")).all()
    assert not result.rejected.sel(origin=["USA", "CAN"]).any()
    flows = tables.simulation_tables(result, level=0.5)["flows"].set_index(
        ["scenario", "orig", "dest"]
    )
    drawn = result.flows.sel(scenario="cut", origin="MEX", destination="USA")
    row = flows.loc["cut", "MEX", "USA"][["flow", "flow_lower", "flow_upper"]]
    np.testing.assert_allclose(row, [drawn.mean(), *np.quantile(drawn, [0.25, 0.75])])


def test_inputs_by_year_hold_until_the_next():
    years = pd.Index([2030, 2020], name="year0")
    shares = xr.concat([PREFERENCES * 0 + np.eye(3), PREFERENCES], years)
    quota = pd.DataFrame({"year0": [2020, 2025], "dest": ["US", "Canada"], "quota": [10, 3]})
    options = {"width": 5, "death_rate": {"Mexico": 0, "Canada": 0, "US": 1}}
    result = tables.simulate_counts(0, PEOPLE, shares, quota, **options)
    assert result.year0.values.tolist() == [2020, 2025, 2030]
    assert result.arrivals.sel(destination="USA").values.tolist() == [10, 10, 0]
    assert result.quota.sel(destination="CAN").values.tolist() == [np.inf, 3, 3]
    assert not result.population.sel(destination="USA").any()
    assert result.deaths.sum() == 1000 - result.population[-1].sum()
    with pytest.raises(jm.InputError, match="starts in 2020, but the walk in 2015"):
        tables.simulate_counts(0, PEOPLE, shares, start=2015)
    with pytest.raises(jm.InputError, match="Give `start`"):
        tables.simulate_counts(0, PEOPLE, PREFERENCES, quota)
    with pytest.raises(jm.InputError, match="simulate_counts"):
        tables.simulate(0, PEOPLE, PREFERENCES, birth_rate=0.1)


def test_a_virtual_population_walks_with_its_attributes():
    stocks = pd.DataFrame([[90, 8, 2], [1, 70, 1], [0, 3, 25]], REGIONS, REGIONS)
    stocks = stocks.rename_axis(index="birthplace", columns="residence")
    persons = tables.virtual_population(0, stocks)
    np.testing.assert_array_equal(pd.crosstab(persons.birthplace, persons.residence), stocks)
    skills = xr.DataArray(
        [[1, 0], [0.5, 0.5], [0, 1]], {"birthplace": REGIONS[::-1], "skill": ["high", "low"]}
    )
    persons = tables.assign_attribute(1, persons, skills).set_axis(persons.index + 100)
    assert pd.crosstab(persons.birthplace, persons.skill).high.tolist() == [0, 36, 28]

    by_skill = xr.concat(
        [PREFERENCES * 0 + np.eye(3), PREFERENCES], pd.Index(["low", "high"], name="skill")
    )
    result = tables.simulate(2, persons, by_skill, periods=2, start=2020, by_group=True)
    walked = tables.person_table(result)
    pd.testing.assert_frame_equal(
        walked[["birthplace", "skill"]], persons[["birthplace", "skill"]], check_index_type=False
    )
    assert (walked.origin == persons.residence).all()
    assert (walked.residence_2030 == walked.origin)[walked.skill == "low"].all()
    high = walked[walked.skill == "high"]
    counted = pd.crosstab(high.residence_2025, high.residence_2030)
    np.testing.assert_array_equal(counted, result.table.sel(year0=2025, skill="high"))


@pytest.fixture(scope="module")
def cohort():
    return tables.simulate_histories(0, PAPER.population, PAPER.utilities, PAPER, born="1997-02-16")


def test_episodes_persons_and_summaries_tell_the_same_story(cohort):
    persons, stays = tables.person_table(cohort), tables.episodes(cohort)
    flows = pd.crosstab(stays.residence, stays.destination)
    np.testing.assert_array_equal(flows, cohort.flows.sum("skill"))
    np.testing.assert_allclose((stays.end_age - stays.start_age).groupby(stays.id).sum(), 35)
    assert stays[stays.censored].residence.tolist() == persons.residence.tolist()
    assert stays[stays.censored].episode.tolist() == (persons.moves + 1).tolist()
    at_50 = cohort.occupancy.sel(exact_age=50).sum("skill")
    assert persons.residence.value_counts(sort=False).tolist() == at_50.values.tolist()
    movers = persons[persons.moves > 0]
    assert (movers.planning_age <= movers.age_1).all() and movers.abandoned_age.isna().all()
    part = tables.episodes(cohort, slice(9000, None))
    pd.testing.assert_frame_equal(part, stays[stays.id >= 9000].reset_index(drop=True))


def test_frequent_paths(cohort):
    stays = tables.episodes(cohort).astype({"residence": str})
    by_person = stays.groupby("id").agg(
        skill=("skill", "first"), path=("residence", ">".join), age=("end_age", "first")
    )
    counted = by_person.groupby(["skill", "path"], observed=True).age.agg(["size", "mean"])
    paths = tables.frequent_paths(cohort, by="skill", top=None).set_index(["skill", "path"])
    assert paths.persons.to_dict() == counted["size"].to_dict()
    assert paths.age_1["high", "A>D"] == pytest.approx(counted["mean"]["high", "A>D"])
    assert paths.loc["moderate"].index[:2].tolist() == ["A", "A>B"]
    assert paths.share["moderate", "A"] == pytest.approx(0.786, abs=0.015)
    assert tables.frequent_paths(cohort, top=3).path.tolist() == ["A", "A>B", "A>D"]


def test_the_papers_date(cohort):
    moved = cohort.assign(move_age=cohort.move_age * 0 + 22.56)
    assert tables.person_table(moved).date_1.max() == pd.Timestamp("2019-09-08")


def test_a_decision_as_a_table_splits_the_population(cohort):
    decision = PAPER.drop_dims(["region", "destination"]).to_dataframe().reset_index()
    policies = pd.DataFrame({"skill": ["high", "moderate"], "dest": ["D", "B"], "utility": [2, 2]})
    people = {"A": 10_000, "B": 0, "C": 0, "D": 0}
    again = tables.simulate_histories(0, people, policies, decision)
    xr.testing.assert_equal(again.flows, cohort.flows)
    means = tables.expected_histories(people, policies, decision)
    assert (abs(cohort.flows - means.flows) <= 4 * np.sqrt(means.flows)).all()
    gone = means.stages.sel(stage="emigrated", exact_age=50)
    np.testing.assert_allclose(means.first_moves.sum("age"), gone * [8000, 2000])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tables.simulate(0, {"MEX": 1}, PREFERENCES), "USA"),
        (lambda: tables.simulate(0, PEOPLE | {"Canada": -1}, PREFERENCES), "origin CAN"),
        (lambda: tables.simulate(0, PEOPLE, PREFERENCES * [1, 1, 2]), "origin MEX"),
        (lambda: tables.simulate(0, PEOPLE, PREFERENCES, {"FRA": 1}), "FRA"),
        (lambda: tables.simulate(-1, PEOPLE, PREFERENCES), "seed"),
        (lambda: tables.simulate(0, PEOPLE, PREFERENCES, size=8 * 10**9), "simulate_counts"),
        (lambda: tables.simulate_counts(0, PEOPLE, PREFERENCES, replicates=10**9), "fewer"),
        (
            lambda: tables.simulate(
                0, pd.DataFrame({"id": [1], "residence": ["FRA"]}), PREFERENCES
            ),
            "FRA",
        ),
        (lambda: tables.simulate_histories(0, PEOPLE, decision={"attitude_age": 18}), "lacks"),
        (lambda: tables.simulate_histories(0, PEOPLE, {"FRA": 1}, rates=0.1), "FRA"),
        (lambda: tables.simulate_histories(0, PEOPLE, rates=0.1, end_date="2020-01-01"), "born"),
        (lambda: tables.simulate_histories(0, PEOPLE, rates=0.1, born="soon"), "date"),
        (lambda: tables.simulate_histories(0, PEOPLE, decision=PAPER.drop_vars("share")), "share"),
        (lambda: tables.episodes(xr.Dataset()), "simulate_histories"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()
