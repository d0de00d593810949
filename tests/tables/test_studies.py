import numpy as np
import pytest
import xarray as xr

import jaxmig as jm
from jaxmig import io, tables


@pytest.fixture(scope="module")
def study():
    """Reports that an estimator with a known offset and weight would give exactly."""
    world = jm.datasets.synthetic_world(9)
    period = tables.period_stocks(world["stocks"], world, 2015, 2020)
    inputs = [period[name] for name in ("start", "end", "births", "deaths")]
    offset = xr.where(world["origin"] == world["destination"], 1, 1000 / world["distance"])
    reported = tables.flows_from_stocks(*inputs, offset=offset, weight=0.7)["flows"]

    def run(reported):
        options = {"folds": 3, "penalties": [1.0, 0.001]}
        return tables.calibrate_flows(
            world["stocks"], world, reported, world["distance"], **options
        )

    return run, run(reported.expand_dims("year0"))


def test_calibration_learns_the_estimator_and_keeps_net_migration(study):
    _, result = study
    error = result["scores"].sel(measure="mean_absolute_error")
    assert error.sel(estimate="held_out") < 0.3 * error.sel(estimate="standard")
    assert result["penalty"] == 0.001
    assert result["offset_coefficient"].sel(offset_term="log(distance)") < 0
    change = (result["flows"] - result["standard"]).to_numpy()
    np.testing.assert_allclose(change.sum(1), change.sum(2), atol=0.01)


def test_a_fold_has_no_part_in_its_own_prediction(study):
    run, result = study
    first = result["fold"] == 0
    changed = run(result["reported"].where(~first, 50 * result["standard"]))
    xr.testing.assert_equal(changed["held_out"].where(first), result["held_out"].where(first))
    assert not changed["held_out"].equals(result["held_out"])


def test_the_published_flows_score_as_published(data):
    yearly = io.read_flows(data / "flows/eurostat_reported.csv", missing=np.nan)
    reported = tables.reports_by_period(yearly, range(1990, 2020, 5))
    scores = tables.score_flows(io.read_flows(data / "flows/abel_cohen.csv.gz"), reported)
    assert scores["count"] == 2066
    assert scores.values.tolist() == [
        pytest.approx(5738, abs=0.5),
        *(pytest.approx(r, abs=5e-4) for r in (0.806, 0.885)),
    ]


@pytest.fixture(scope="module")
def history():
    """Stocks that stand still, and flows that are those they imply plus a fading surplus."""
    world, years = jm.datasets.synthetic_world(20), list(range(1995, 2025, 5))
    still = world[["stocks", "population"]].isel(year=0, drop=True).expand_dims(year=years)
    events = world[["births", "deaths"]].isel(year0=0, drop=True).expand_dims(year0=years[:-1])
    world = xr.merge([still, 0 * events]).assign_coords(year1=("year0", years[1:]))
    start = tables.period_stocks(world["stocks"], world, 1995, 2000)["start"].to_numpy()
    moves = 1 - np.eye(20)
    implied = 0.13 * np.einsum("ki,kj,k->ij", start, start, 1 / start.sum(1))
    surplus = np.random.default_rng(0).lognormal(8, 1, (20, 20))
    flows = np.array([(implied + surplus * 0.6**k) * moves for k in range(5)])
    places = world["residence"].to_numpy()
    return world, xr.DataArray(
        flows, {"year0": years[:-1], "origin": places, "destination": places}
    )


def forecast(world, flows):
    return tables.forecast_flows(flows, world["stocks"], world, year0=2015)


def test_the_forecast_finds_a_known_process(history):
    result = forecast(*history)
    np.testing.assert_allclose(result["coefficient"], [1, 0.6, 0, 0], atol=1e-6)
    assert result["error"] < 1e-2 and result["persistence_error"] > 100


def test_the_forecast_is_blind_to_the_future_and_its_intervals_cover(history):
    world, flows = history
    flows = flows * np.random.default_rng(1).lognormal(0, 0.2, flows.shape)
    result = forecast(world, flows)
    np.testing.assert_allclose(result["coverage"], [0.8, 0.95], atol=0.08)
    later = world.assign(world[["stocks", "population"]] * xr.where(world["year"] > 2015, 2, 1))
    other = forecast(later, flows.where(flows["year0"] < 2015, 7))
    xr.testing.assert_equal(other[["flows", "lower", "upper"]], result[["flows", "lower", "upper"]])


def test_a_forecast_needs_three_even_periods(history):
    world, flows = history
    with pytest.raises(jm.InputError, match="three earlier periods"):
        forecast(world, flows[2:])
    with pytest.raises(jm.InputError, match="one length"):
        forecast(world, flows[[0, 2, 3]])
