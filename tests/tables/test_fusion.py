"""Fusion, on a small world whose reporters have known habits."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxmig as jm
from jaxmig import io, tables
from jaxmig.calibration._fusion import _effects
from jaxmig.calibration._fusion._pairs import Pairs
from jaxmig.tables._fits._fusion_covariates import fusion_terms, refugee_rises
from jaxmig.tables._fits._fusion_reports import as_frames, by_period, sex_of

PLACES = ["ARG", "BOL", "BRA", "CHL", "COL", "CRI", "CUB", "ECU", "MEX", "PAN", "PER", "PRY"]
PLACES += ["URY", "VEN"]
PERIODS = {2010: 2015, 2015: 2020}
HABITS = dict(zip(PLACES[:10], [1, 0.4, 1, 2.5, 1, 1, 1, 1, 1, 1], strict=True))


@pytest.fixture(scope="module")
def world():
    rng, size = np.random.default_rng(0), len(PLACES)
    abroad = rng.lognormal(8, 1, (size, size)) * rng.lognormal(0.1, 0.1, (3, size, size)).cumprod(0)
    coords = {"year": [2010, 2015, 2020], "birthplace": PLACES, "residence": PLACES}
    stocks = xr.DataArray(abroad.round() * (1 - np.eye(size)), coords)
    people = pd.DataFrame(
        [(p, y, 1e7, 1e5, 1e5) for p in PLACES for y in coords["year"]],
        columns=["country", "year", "population", "births", "deaths"],
    )
    # Moves follow the stocks, with a lasting quirk in each corridor.
    truth = 0.3 * (abroad[1:] + 0.5 * abroad[1:].mT) * rng.lognormal(0, 0.3, (size, size))
    rows = [
        (year, a, b, reporter, round(truth[t, i, j] / 5 * HABITS[reporter] * rng.lognormal(0, 0.1)))
        for t, start in enumerate(PERIODS)
        for year in range(start, start + 5)
        for i, a in enumerate(PLACES)
        for j, b in enumerate(PLACES)
        for reporter in (a, b)
        if a != b and reporter in HABITS and rng.random() < 0.8
    ]
    return (
        stocks,
        people,
        truth,
        pd.DataFrame(rows, columns=["year", "orig", "dest", "reporter", "flow"]),
    )


@pytest.fixture(scope="module")
def files(world, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fusion")
    stocks, people, _, reports = world
    stocks.rename(birthplace="orig", residence="dest").to_series().rename("stock").to_csv(
        folder / "stocks.csv"
    )
    people.to_csv(folder / "people.csv", index=False)
    arrivals = reports["reporter"] == reports["dest"]
    reports[arrivals].drop(columns="reporter").to_csv(folder / "in.csv", index=False)
    reports[~arrivals].to_csv(folder / "out.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def fused(world, files):
    people = io.read_demography(files / "people.csv")
    return tables.fuse_flows(world[0], people, world[3], harmonise=True, validate=True)


def test_the_habits_and_the_true_flows_are_recovered(world, fused):
    for source in ("destination", "origin"):
        found = fused["factor"].sel(source=source).to_series().dropna()
        assert_allclose(found / found.median(), list(HABITS.values()), rtol=0.2)
    moves = ~np.eye(len(PLACES), dtype=bool)
    truth, cells = (
        world[2][:, moves],
        {name: fused[name].values[:, moves] for name in ("flows", "lower", "upper")},
    )
    assert np.median(np.abs(np.log(cells["flows"] / truth))) < 0.15
    assert np.mean((cells["lower"] < truth) & (truth < cells["upper"])) > 0.85


def test_held_out_reports_are_covered_and_beat_pseudo_bayes(fused):
    scores = fused["scores"]
    assert scores["held_out"].values.tolist() == ["reporters", "pairs", "other_end"]
    pairs = scores.sel(held_out="pairs")
    assert 0.7 < pairs.sel(estimate="fused", measure="coverage_80") < 0.9
    assert pairs.sel(estimate="pseudo_bayes", measure="gain_lower") > 0
    errors = scores.sel(estimate="fused", measure="mean_absolute_error").values
    assert errors[0] > errors[1] > errors[2]


def test_the_command_writes_a_table_that_the_others_read(run, files, fused):
    reports = ("--reports", files / "in.csv", files / "out.csv")
    given = ("fuse", files / "stocks.csv", "--demography", files / "people.csv", *reports)
    done = run(*given, "--harmonise", "--out", "fused.csv", "--factors", "f.csv", "--plot", "f.png")
    assert done.status == 0, done.err
    assert "in.csv names no reporter, so the destination was assumed" in done.err
    assert "not a demographic account" in done.err and "BOL" in done.out
    rows = pd.read_csv("fused.csv")
    assert list(rows) == ["year0", "orig", "dest", "flow", "lower", "upper", "year1"]
    assert len(rows) == 2 * 14 * 13 and rows["flow"].between(rows["lower"], rows["upper"]).all()
    moves = ~np.eye(len(PLACES), dtype=bool)
    assert_allclose(
        io.read_flows("fused.csv").values[:, moves], fused["flows"].values[:, moves], 1e-6
    )
    assert "--level takes a share" in run(*given, "--out", "x.csv", "--level", "90").err


def test_the_blocks_give_the_dense_gaussian_process():
    rng, ends = np.random.default_rng(1), np.stack(np.triu_indices(4, 1), -1)
    share = rng.choice([0, 0.4, 1], (6, 2, 2, 2))
    parts, reported = rng.lognormal(3, 1, (6, 2, 2, 8)), rng.lognormal(5, 1, share.shape)
    pairs = Pairs(
        ends, parts, np.zeros((6, 2, 2, 1)), reported, share, ("destination", "origin"), 4
    )
    spreads, zeros = _effects.usual_spreads(2, float), np.zeros((8, 2))
    found = _effects.predict(spreads, zeros, _effects.posterior(spreads, zeros, pairs), pairs)

    pair, way, source, period = np.indices(share.shape).reshape(4, -1)
    origin, destination = ends[pair, way], ends[pair, 1 - way]
    mean = parts.sum(-1)[pair, way, period] + 10

    def same(a, b=None):
        return a[:, None] == (a if b is None else b)

    def lasting(name):
        return spreads[name][0] ** 2 + spreads[name][1] ** 2 * np.where(same(period), 1, 0.6)

    shared = lasting("origin") * same(origin) + lasting("destination") * same(destination)
    shared += lasting("place") * sum(
        same(a, b) for a in (origin, destination) for b in (origin, destination)
    )
    shared += 0.09 * same(np.where(source, origin + 4, destination)) + np.outer(source, source)
    own = same(pair) * (lasting("pair") + same(way) * (lasting("corridor") + 0.01 * same(source)))
    load, size = 1 - 10 / mean, np.sqrt(1 + 9 / np.sqrt(mean))
    signal = shared * np.outer(load, load) + own * np.outer(size, size)
    used, residual = share.ravel() > 0, np.log((reported.ravel() + 10) / mean)
    noise = size**2 * (0.01 + 0.04 * (1 / np.where(used, share.ravel(), 1) - 1) / 5)

    def dense(seen):
        gain = signal[:, seen] @ np.linalg.inv((signal + np.diag(noise))[seen][:, seen])
        return gain @ residual[seen], np.diag(signal - gain @ signal[seen])

    shift, variance = dense(used)
    assert_allclose(found.mean.ravel(), np.log(mean) + shift, rtol=1e-9)
    assert_allclose(found.deviation.ravel() ** 2, variance + 0.01 * size**2, rtol=1e-8)
    shift, variance = dense(used & (pair != 2))
    errors, held = (residual - shift) / np.sqrt(variance + noise), used & (pair == 2)
    assert_allclose(found.left_out.ravel()[held], errors[held], rtol=1e-8)


def frame(*rows, columns=("year", "orig", "dest", "flow")):
    return pd.DataFrame(rows, columns=list(columns))


def test_reports_may_overlap_have_gaps_and_span_years():
    first = frame(
        (2010, "ARG", "BOL", 10),
        (2011, "ARG", "BOL", 30),
        (2011, "ATA", "BOL", 5),
        (2025, "ARG", "BOL", 1),
    )
    second = frame(
        (2011, "Argentina", "Bolivia", 50),
        (2011, "Chile", "Bolivia", 4),
        (2012, "Chile", "Bolivia", 9),
    )
    spans = frame((2014, 2016, "ARG", "BOL", 8), columns=("year0", "year1", "orig", "dest", "flow"))
    notes, frames = [], as_frames([first, second, spans])
    assumed = ["destination", "receiver", "Meta"]
    found = by_period(frames, assumed, PERIODS, PLACES[:2], {"CHL": "ARG"}, notes)
    assert found.sources == ["destination", "Meta"]
    assert_allclose(found.counts[..., 0, 1], [[5 * (10 + (30 + 54) / 2) / 2, np.nan], [20, 20]])
    assert_allclose(found.coverage[..., 0, 1], [[0.4, 0], [0.2, 0.2]])
    for words in ("reports of 2025", "ATA (5)", "Took the mean", "with the origin CHL", "Meta was"):
        assert any(words in note for note in notes), words


@pytest.mark.parametrize(
    ("reports", "message"),
    [
        (frame((2010, "ARG", "BOL", -1)), "finite flow of zero or more"),
        (frame((2010, "ARG", "BOL", 1)).drop(columns="year"), "has no year0"),
        (frame((2010, "ARG", "BOL", 1)).assign(age=20), "only the moves of the age 20"),
        ([frame((2010, "ARG", "BOL", 1)).assign(sex=sex) for sex in "FM"], "different sexes"),
        (frame((1980, "ARG", "BOL", 1)), "No report is of a move"),
    ],
)
def test_unusable_reports_are_refused(reports, message):
    with pytest.raises(jm.InputError, match=message):
        frames = as_frames(reports)
        sex_of(frames)
        by_period(frames, ["destination"], PERIODS, PLACES, {}, [])


def test_in_a_table_of_emigration_the_origin_reports(tmp_path):
    (tmp_path / "migr_emi3nxt.csv").write_text(
        "geo,partner,year,value\nIT,DE,2015,9\nFR,DE,2015,:\n"
    )
    (row,) = io.read_reports(tmp_path / "migr_emi3nxt.csv").to_dict("records")
    assert (row["origin"], row["reporter"], row["year1"], row["flow"]) == ("ITA", "ITA", 2016, 9)


def test_covariates_by_country_and_refugees_come_onto_the_periods(tmp_path):
    (tmp_path / "c.csv").write_text(
        "year,country,income\n2010,DEU,40000\n2012,DEU,50000\n2010,HRV,900\n2010,SYR,500\n"
    )
    places = ["DEU", "HRV", "SYR"]
    found = fusion_terms(io.read_covariates(tmp_path / "c.csv"), None, PERIODS, places, [])
    terms = dict(zip(found.names, np.moveaxis(found.values, -1, 0), strict=True))
    assert_allclose(np.exp(terms["log(origin_income)"][0, :, 0]), [45000, 900, 500])
    assert_allclose(np.exp(terms["log(origin_income)"][1, :, 0]), [50000, 900, 500])
    assert_allclose(terms["free_movement"][:, 0, 1:], [[0.4, 0], [1, 0]])
    counts = {2009: 10, 2014: 100, 2019: 60}
    fled = frame(
        *((y, "SYR", "DEU", n) for y, n in counts.items()),
        columns=("year", "orig", "dest", "refugees"),
    )
    assert_allclose(refugee_rises(fled, PERIODS, places, {}, [])[:, 2, 0], [90, 0])


def test_too_few_reports_and_tracing_are_refused():
    stocks, reported = np.ones((1, 3, 3)), np.ones((1, 1, 3, 3))
    with pytest.raises(jm.InputError, match="at least 10 reported flows"):
        jm.calibration.fuse_flows(stocks, stocks, reported=reported)
    with pytest.raises(jm.InputError, match="cannot be traced"):
        jax.jit(lambda x: jm.calibration.fuse_flows(stocks, stocks, reported=x))(reported)
