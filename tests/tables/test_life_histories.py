"""Labelled life histories with deaths and policies, and Biograph's layout."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmig as jm
from jaxmig import tables

PAPER = jm.datasets.four_countries()
PEOPLE = {"Mexico": 600, "USA": 400}
AGES = [10, 20, 30]
RATES = xr.DataArray(
    np.arange(1, 25).reshape(2, 2, 2, 3) / 1000,
    {
        "year0": [2000, 2020],
        "region": ["USA", "MEX"],
        "sex": ["female", "male"],
        "age": [0, 15, 25],
    },
)
WOMEN = RATES.sel(sex="female", drop=True)


def rates_met(mortality, people=PEOPLE, **options):
    """The death rates `[age, region]` of a cohort in which nobody moves."""
    means = tables.expected_histories(people, rates=0.0, mortality=mortality, ages=AGES, **options)
    return 1000 * means.deaths / means.person_years


@pytest.mark.parametrize(
    "mortality, options, expected",
    [
        (0.004, {}, [[4, 4], [4, 4]]),
        ({0: 0.002, 25: 0.004}, {}, [[2, 2], [3, 3]]),
        ({"US": 0.001, "MX": 0.002}, {}, [[2, 1], [2, 1]]),
        ({"US": 0.001, "World": 0.005}, {}, [[5, 1], [5, 1]]),
        (WOMEN.sel(year0=2000), {}, [[7.5, 1.5], [8.5, 2.5]]),
        (WOMEN.sel(year0=2000).to_pandas(), {}, [[7.5, 1.5], [8.5, 2.5]]),
        (WOMEN.sel(year0=[2000]).to_dataframe("rate").reset_index(), {}, [[7.5, 1.5], [8.5, 2.5]]),
        # Those born in mid-1998 reach the second period at 22.
        (
            WOMEN,
            {"born": 1998},
            [[7.5, 1.5], [0.2 * 8 + 0.3 * 20 + 0.5 * 21, 0.2 * 2 + 0.3 * 14 + 0.5 * 15]],
        ),
        (
            xr.Dataset(
                {"death_rate": WOMEN.rename(age="mortality_age")}, attrs={"last_estimate": 2020}
            ),
            {},
            [[19.5, 13.5], [20.5, 14.5]],
        ),
    ],
)
def test_death_rates_in_every_form(mortality, options, expected):
    np.testing.assert_allclose(rates_met(mortality, **options), expected, rtol=1e-9)


def test_the_sexes_apart_and_together():
    rates = RATES.sel(year0=2000)
    people = xr.DataArray([[5, 5], [5, 5]], {"sex": ["M", "F"], "region": ["MEX", "USA"]})
    np.testing.assert_allclose(rates_met(rates, people).sel(age=10), [[10.5, 4.5], [7.5, 1.5]])
    np.testing.assert_allclose(rates_met(rates, people.sel(sex="M")).sel(age=10), [10.5, 4.5])
    np.testing.assert_allclose(rates_met({"F": 0.001, "M": 0.002}, people)[:, 0, 0], [2, 1])
    survivors = np.exp([[-0.010, -0.025], [-0.040, -0.085]]).T @ [
        1,
        1.05,
    ]  # in the USA, at 10 and 20
    together = rates_met(rates).sel(age=10, residence="USA")
    assert together == pytest.approx(100 * np.log(survivors[0] / survivors[1]))


@pytest.mark.parametrize(
    "mortality, message",
    [
        (8, "not for each 1,000"),
        (RATES, "several periods"),
        ({15: 0.01}, "starts at age 15"),
        ({"USA": 0.01}, "no value for the region Mexico"),
        (RATES.sel(year0=2000).where(lambda x: x != 0.005), "region USA, sex male, age 15"),
        ("wpp", "must hold numbers"),
    ],
)
def test_bad_death_rates(mortality, message):
    with pytest.raises(jm.InputError, match=message):
        rates_met(mortality)


def test_the_life_expectancy_that_wpp_publishes(data):
    """At birth in 2015-2020, for the women and the men of 201 countries."""
    wpp = jm.io.read_wpp(data / "wpp2019").sel(year0=2015)
    published = pd.read_csv(data / "wpp2019/WPP2019_Period_Indicators_Medium.csv")
    published = published[published.Time == "2015-2020"].set_index("LocID")
    published = published[["LExFemale", "LExMale"]].dropna()
    wpp = wpp.isel(region=wpp.is_country & wpp.code.isin(published.index))
    ages = [0, 1, *range(5, 101, 5), 150]
    means = tables.expected_histories(xr.ones_like(wpp.births), rates=0.0, mortality=wpp, ages=ages)
    gap = means.person_years.sum("age").values.T - published.loc[wpp.code].to_numpy()
    assert gap.shape == (201, 2) and -0.1 < gap.mean() < 0
    assert abs(gap).mean() < 0.105 and abs(gap).max() < 0.7


def offers(factor):
    return pd.DataFrame({"skill": ["moderate"], "dest": ["C"], "factor": [factor]})


def simulate(**options):
    options = {"mortality": 0.01, "born": "1997-02-16", "opportunities": offers(1.0)} | options
    return tables.simulate_histories(0, PAPER.population, PAPER.utilities, PAPER, **options)


@pytest.fixture(scope="module")
def cohort():
    return simulate()


def test_every_table_accounts_for_the_dead(cohort):
    persons, stays = tables.person_table(cohort), tables.episodes(cohort)
    assert list(persons)[-2:] == ["death_age", "death_date"] and list(stays)[-1] == "died"
    assert persons.death_age.count() == pytest.approx(10_000 * -np.expm1(-0.35), abs=150)
    assert (persons.end_age == persons.death_age.fillna(50)).all()
    assert not persons.filter(regex="age_|ing_age").gt(persons.end_age, axis=0).any(axis=None)
    assert (stays.destination.notna() * 1 + stays.censored + stays.died == 1).all()
    by_place = stays.assign(years=stays.end_age - stays.start_age).groupby(
        "residence", observed=False
    )
    totals = cohort[["deaths", "person_years"]].sum(["skill", "age"])
    np.testing.assert_array_equal(by_place.died.sum(), totals.deaths)
    np.testing.assert_allclose(by_place.years.sum(), totals.person_years)
    assert ((cohort.occupancy + cohort.dead).sum(["skill", "residence"]) == 10_000).all()
    paths = tables.frequent_paths(cohort, top=None).set_index("path")
    assert paths.died["A"] == persons.death_age[persons.moves == 0].count()

    means = tables.expected_histories(PAPER.population, PAPER.utilities, PAPER, mortality=0.01)
    np.testing.assert_allclose(means.stages.sum("stage"), 1)
    died = means.stages.sel(stage="died", exact_age=50) @ PAPER.population.sum("region")
    assert paths.died["A"] == pytest.approx(float(died), abs=150)


def stays_of(frame):
    """Biograph's layout read back, as that package reads it: by position."""
    rows, first = [], list(frame).index("path") + 1
    for row in frame.itertuples(index=False):
        number, born, start, end = row[:4]
        path, times = row[first - 1], [t for t in row[first:] if t == t]
        assert len(times) == len(path) - 1
        ages = np.array([start, *times, end]) - born
        rows += [
            (number, *stay) for stay in zip(path, ages, ages[1:], [*path[1:], ""], strict=False)
        ]
    return pd.DataFrame(rows, columns=["id", "state", "start_age", "end_age", "to"])


def test_biograph_gives_the_episodes_back(cohort):
    frame, stays = tables.person_table(cohort, layout="biograph"), tables.episodes(cohort)
    assert list(frame)[:9] == [
        "ID",
        "born",
        "start",
        "end",
        "skill",
        "origin",
        "path",
        "Tr1",
        "Tr2",
    ]
    assert frame.iloc[:, -1].notna().any() and frame.attrs["states"]["X"] == "dead"
    read = stays_of(frame).query("state != 'X'")
    np.testing.assert_allclose(
        read[["id", "start_age", "end_age"]], stays[["id", "start_age", "end_age"]], atol=1e-11
    )
    assert read.state.tolist() == stays.residence.tolist()
    assert (
        read.to.tolist()
        == stays.destination.astype(object).fillna("").mask(stays.died, "X").tolist()
    )
    part = tables.person_table(cohort, slice(0, 3), layout="biograph")
    pd.testing.assert_frame_equal(part, frame[:3])


def test_biograph_has_the_papers_dates(cohort):
    """Born on 16 February 1997, a person moves on 8 September 2019 and 8 November 2023."""
    ages = np.where(cohort.move_number == 1, 22.56, 26.73)
    frame = tables.person_table(cohort.assign(move_age=("move", ages)), layout="biograph")
    times = frame[frame.path == "ADC"].iloc[0][["born", "Tr1", "Tr2"]]
    dates = [pd.Timestamp(int(t), 1, 1) + pd.Timedelta(days=round(t % 1 * 365)) for t in times]
    paper = pd.to_datetime(["1997-02-16", "2019-09-08", "2023-11-08"])
    assert abs(pd.DatetimeIndex(dates) - paper).max() <= pd.Timedelta(days=1)


def test_biograph_gives_every_place_a_letter(cohort):
    names = [f"place {i}" for i in range(500)]
    many = cohort.drop_vars("person_born").assign(
        {
            name: (cohort[name] + 59 * (cohort[name] > 0)).assign_attrs(labels=names)
            for name in ("person_origin", "move_destination")
        }
    )
    frame = tables.person_table(many, layout="biograph")
    states = frame.attrs["states"]
    assert len(states) == 501 and frame.attrs["format.date"] == "age"
    assert (frame.born == 0).all() and (frame.start == 15).all()
    assert [">".join(map(states.get, path)) for path in frame.path] == frame.places.tolist()


def test_the_effect_of_a_policy_on_the_same_draws(cohort):
    result = simulate(opportunities=offers(5.0))
    xr.testing.assert_equal(result.person_death_age.isnull(), cohort.person_death_age.isnull())
    effect = tables.simulation_tables(result, baseline=cohort)["effect"].set_index(
        ["skill", "region"]
    )
    assert not effect.loc["high"].filter(like="change").any(axis=None)
    change = effect.loc["moderate"].arrivals_change
    assert change["C"] > 400 > 0 > change["B"] and change.sum() > 0
    with pytest.raises(jm.InputError, match="same places"):
        tables.simulation_tables(result, baseline=cohort.isel(skill=[0]))
    with pytest.raises(jm.InputError, match="unknown destination E"):
        simulate(opportunities={"E": 2})
