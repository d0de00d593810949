"""A study as a pytree: its derivatives, its baseline and its replicates."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import xarray as xr
from study_world import FLOWS, REGIONS, SPAN, STOCKS, WORLD, admitted, check_accounts, project

import jaxmig as jm
from jaxmig import tables

USA = REGIONS.index("USA")
POLICY = {"what_if": ["USA -25% from 2025", "CAN =10000"], "diversion": 0.3}
NET = xr.DataArray(
    np.outer([1, 0.8, 0.6], [-2e4, 5e4, 1e4, -4e4]),
    {"year0": [2020, 2025, 2030], "region": REGIONS},
)
WITH_NET = xr.merge([WORLD, NET.rename("net_migration")], join="outer")


@pytest.fixture(scope="module")
def study():
    return tables.prepare_study(WORLD, stocks=STOCKS, **SPAN, **POLICY)


def test_a_study_runs_as_the_labelled_projection_does(study):
    assert study.regions == tuple(REGIONS) and study.years == (2020, 2025, 2030, 2035)
    labelled = project(**POLICY)
    check_accounts(labelled)
    for case, result in zip(labelled["population"], study.compare(), strict=True):
        np.testing.assert_allclose(result.population, case, 1e-12)
    np.testing.assert_array_equal(study.run().stocks, study.compare()[1].stocks)


def test_the_gradient_by_every_leaf_against_finite_differences(study):
    def outcome(study):
        return study.run().support_ratio()[-1, USA]

    slopes = jax.jit(jax.grad(outcome))(study)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    parts = {f"policy.{name}" for name in ("quota", "quota_share", "diversion")}
    parts |= {f"baseline.parameters.{name}" for name in vars(study.baseline.parameters)}
    parts = parts - {"baseline.parameters.most_lost"} | {
        "vital.fertility",
        "baseline.past.returning",
    }
    paths, structure = jax.tree.flatten_with_path(study)
    leaves, rng = [leaf for _, leaf in paths], np.random.default_rng(0)
    for at, ((path, leaf), slope) in enumerate(zip(paths, jax.tree.leaves(slopes), strict=True)):
        if (name := jax.tree_util.keystr(path)[1:]) in parts:
            parts.remove(name)
            step = 1e-4 * np.nan_to_num(leaf, posinf=0) * rng.uniform(0.5, 1, leaf.shape)
            up, down = (
                outcome(structure.unflatten([*leaves[:at], leaf + s, *leaves[at + 1 :]]))
                for s in (step, -step)
            )
            assert np.vdot(slope, step) != 0, name
            # Central differences are right to the square of the step, and to rounding.
            assert np.vdot(slope, step) == pytest.approx(
                float(up - down) / 2, rel=1e-5, abs=1e-13
            ), name
    assert not parts


def test_the_fitted_rates_give_the_moves(study):
    rates, result = study.rates(), study.compare()[0]
    start = np.asarray(result.stocks)[:-1, : len(REGIONS)].sum(-1)
    natives, abroad = np.diagonal(start, 0, 1, 2)[..., None], 1 - np.eye(len(REGIONS))
    np.testing.assert_allclose(result.outward, 5 * rates.outward[..., 0] * natives * abroad)
    np.testing.assert_allclose(result.returning.mT, 5 * rates.returning[..., 0] * start * abroad)


def test_with_its_own_past_alone_a_group_gains_and_loses_as_before(study):
    own = replace(
        study.baseline.parameters, level=1.0, own=1.0, fading=1.0, memory=1e-12, bend=1e-12
    )
    baseline = replace(study.baseline, parameters=jax.tree.map(jax.numpy.float64, own))
    result = replace(study, baseline=baseline).compare()[0]
    known = STOCKS.transpose("year", ...).to_numpy()[:, :4]
    died = np.asarray(result.group_deaths)[0, :4].sum(-1)
    change = np.asarray(result.stocks)[1, :4].sum(-1) - known[2] + died
    before = known[2] - known[1] * (1 - 0.044)
    rising, falling = before > 1, before < -1
    # The world's gains grow with W, and each group's part of them with its birthplace's natives.
    natives = WORLD["population"].sum(["sex", "age"]).transpose("year", ...).to_numpy()
    natives = natives - STOCKS.sum("birthplace").transpose("year", ...).to_numpy()
    parts = (before * (natives[2] / natives[1])[:, None])[rising]
    total = before[rising].sum() * np.sqrt(known[2].sum() / known[1].sum() / 0.97)
    np.testing.assert_allclose(change[rising], total * parts / parts.sum(), 1e-6)
    # A loss is a share of the survivors, and fewer than a tenth die.
    np.testing.assert_allclose(
        change[falling] / known[2][falling], before[falling] / known[1][falling], 0.1
    )


@pytest.mark.parametrize("baseline", ["history", "wpp", "last"])
def test_those_of_unknown_birthplace_stay_foreign_born(baseline):
    result = project(world=WITH_NET, baseline=baseline)
    check_accounts(result)
    foreign = result["foreign_born"].sum(["sex", "age"])
    np.testing.assert_allclose(foreign[0], STOCKS.sel(year=2020).sum("birthplace"), 1e-8)
    unknown = result["stocks"].sel(birthplace="XXX", residence="USA").sum("sex")
    assert unknown[0] == pytest.approx(40e3) and 0.7 * 40e3 < unknown[-1] < unknown[-2]
    rows = tables.projection_tables(result)["stocks"].query("year == 2035 and dest == 'USA'")
    assert rows["stock"].sum() == pytest.approx(float(foreign[-1, USA]))


EARLIER = FLOWS * xr.DataArray([0.8, 1.3, 1], {"year0": [2005, 2010, 2015]})


@pytest.mark.parametrize(
    "options",
    [
        {"stocks": STOCKS},
        {"stocks": STOCKS, "baseline": "wpp"},
        {"flows": EARLIER, "baseline": "history", "scenario": "cemr"},
    ],
)
def test_the_mean_of_the_replicates_is_the_projection(options):
    own = tables.project(WITH_NET, **SPAN, **options)
    drawn = tables.projection_ensemble(WITH_NET, **SPAN, **options, replicates=1000, chunk_size=100)
    assert "mean of 1" in drawn.attrs["varies"] and "fertility, mortality" in drawn.attrs["varies"]
    for name in {"population", "immigrants", "foreign_born"} & set(own):
        paths = drawn[f"{name}_replicates"][:, 1:]
        errors = (paths.mean("replicate") - own[name].sum(["sex", "age"])) / paths.std("replicate")
        assert abs(errors).max() < 4 / np.sqrt(1000), name
        assert (paths.std("replicate") > 1e-3 * paths.mean("replicate")).all()


def test_a_relative_cut_follows_each_replicates_own_baseline(study):
    seen = set()
    for key in jax.random.split(jax.random.key(0), 3):
        cases = study.compare(key)
        before, after = (x.admissions()[:, USA] for x in cases)
        # The places are all given out, but a wave may ask a group for more than it has.
        unused = (0.75 * before - after)[1:]
        assert np.all((unused > -1e-6) & (unused < 1e-6 + cases[1].capped.sum(1)[1:]))
        assert study.run(key).admissions()[-1, USA] == after[-1]
        seen.add(float(after[-1]))
    assert len(seen) == 3


def test_changes_apply_by_date_in_whatever_order_they_are_typed():
    changes = ["USA unlimited from 2030", "USA closed from 2025"]
    one, other = (admitted(project("flows", what_if=x), "USA") for x in (changes, changes[::-1]))
    np.testing.assert_array_equal(one, other)
    assert one[1, 0] == pytest.approx(one[0, 0]) and one[1, 1] == 0 and one[1, 2] > 0.9 * one[0, 2]
    ranged = project("flows", what_if="USA closed from 2022 to 2027")
    np.testing.assert_allclose(admitted(ranged, "USA"), one)
    assert sum("from 2025" in x or "runs to 2030" in x for x in ranged.notes if "2022" in x) >= 2


@pytest.mark.parametrize("rise", ["CAN +10%", "CAN +0%", "CAN -0%", "CAN +1", "MEX>CAN +5%"])
def test_a_rise_never_lowers_arrivals(rise):
    alone, both = (project("flows", what_if=["USA closed", *x], diversion=1) for x in ([], [rise]))
    assert admitted(alone, "CAN")[1, 0] > 1.5 * admitted(alone, "CAN")[0, 0]
    np.testing.assert_array_equal(both["flows"], alone["flows"])


def test_no_change_changes_no_replicate():
    drawn = tables.projection_ensemble(WORLD, FLOWS, **SPAN, what_if="USA -0%", replicates=5)
    assert not drawn["population_change_replicates"].any()


@pytest.mark.parametrize(
    ("change", "instead"), [("CAN +50%", "CAN admits +50%"), ("CAN =2500000", "CAN admits 2500000")]
)
def test_a_quota_that_is_not_reached_says_what_to_write(change, instead):
    assert any(
        "only a ceiling" in x and instead in x for x in project("flows", what_if=change).notes
    )
    assert not any("ceiling" in x for x in project("flows", what_if="CAN =100").notes)


def test_lists_and_years_in_quotas():
    result = project("flows", what_if=["MEX, India>USA closed", "CAN =1000 a year"])
    flows = result["flows"].sel(case="what_if", year0=2020)
    np.testing.assert_allclose(flows.sel(destination="USA"), [0, 0, 5e3, 0], rtol=0.01)
    assert flows.sel(destination="CAN").sum() == pytest.approx(5000)


def test_the_diversion_and_an_intake_are_among_the_sensitivities():
    options = SPAN | {"what_if": ["USA =30000 from 2025", "MEX admits 20000 from 2025"]}
    found = tables.projection_sensitivity(WORLD, FLOWS, of="CAN", diversion=0.3, **options)
    up, down = (
        project("flows", diversion=0.3 + x, **options)["population"][1, -1, 2].sum()
        for x in (1e-3, -1e-3)
    )
    assert found["diversion"][0] == pytest.approx(float(up - down) / 2e-3, 1e-5)
    assert (found["admissions"].sel(measure="derivative", destination="MEX")[1:] < 0).all()
    assert {"diversion", "admissions"} < set(
        tables.projection_tables(found)["sensitivities"]["parameter"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"what_if": "UAS -25%"}, "names UAS"),
        ({"what_if": "USA closed to 2015"}, "No step starts"),
        ({"what_if": "USA admits many"}, "Cannot read"),
        ({"what_if": "USA e0 200"}, "outside 15 to 115"),
        ({"target": "USA population >= 1 in 2033"}, "none of the years"),
        ({"target": "USA net = 1000"}, "a year"),
        ({"diversion": 2, "what_if": "USA closed"}, "share from 0 to 1"),
        ({"end": 2_000_000_020}, "Check the years"),
    ],
)
def test_a_wrong_option_is_found_before_the_past_is_estimated(options, message, monkeypatch):
    monkeypatch.setattr("jaxmig.tables._projection._prepare.past_moves", None)
    with pytest.raises(jm.InputError, match=message):
        project(**options)


def test_the_real_world_gets_more_foreign_born(data):
    stocks = jm.io.read_stocks(data / "stocks" / "un_2024.csv.gz")
    result = tables.project(jm.io.read_wpp(data / "wpp2024"), stocks=stocks, start=2025, end=2035)
    foreign, people = (result[x].sum(["sex", "age"]) for x in ("foreign_born", "population"))
    # A year's growth lies between the stocks and the start.
    assert foreign.sel(year=2025, region="GBR") == pytest.approx(11.85e6, 0.015)
    assert ((foreign.sum("region") / people.sum("region")).diff("year") > 0).all()
    # The closed balance would add three quarters in a step. Its counted past adds a fifth, and
    # the balance may add `bend` a year.
    group = result["stocks"].sel(birthplace="PAK", residence="CAN").sum("sex")
    assert 1 < group[1] / group[0] < (1 + 0.04) ** 5 * 1.2
