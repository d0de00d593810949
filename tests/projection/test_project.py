"""One module, so that its tests share their compiled programs."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxmig as jm
from jaxmig.projection import SCENARIOS, Transfer, ensemble, sensitivity

dense = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "dense_projection.py"))

rng = np.random.default_rng(1)
WORLD = {
    "population": rng.uniform(500, 1500, (3, 2, 6)) * np.array([1, 10, 3])[:, None, None],
    "survival": rng.uniform(0.9, 1, (4, 3, 2, 6)) * [1, 1, 1, 1, 0.9, 0.5],
    "fertility": rng.uniform(0.5, 1.5, (4, 3, 6)) * [0, 0, 0.15, 0.2, 0.05, 0],
    "sex_ratio": rng.uniform(1, 1.1, (4, 3)),
    "flows": np.array([[0, 900, 200], [1500, 0, 3000], [0, 1200, 0.0]]),
    "schedule": np.array([1, 0.5, 2, 3, 1, 0.2]),
}
EXPOSURE = 5.2 * WORLD["population"].sum((1, 2))
QUOTA = np.array([[1000, np.inf, 5000], [0, np.inf, 2000], [900, 1500, np.inf], [800, 1e4, 2500]])


def project(**changes):
    return jax.tree.map(np.asarray, jm.project(**WORLD | changes))


def check_accounts(result):
    events = (result.immigrants - result.emigrants - result.deaths).sum(-1) + result.births
    np.testing.assert_allclose(np.diff(result.population.sum(-1), axis=0), events, atol=1e-4)
    np.testing.assert_allclose(result.flows.sum(2), result.emigrants.sum((2, 3)), 1e-12, 1e-9)
    np.testing.assert_allclose(result.flows.sum(1), result.immigrants.sum((2, 3)), 1e-12, 1e-9)
    assert min(x.min() for x in (result.population, result.deaths, result.emigrants)) >= 0


def potentials(result):
    growth = result.person_years.sum((2, 3)) / EXPOSURE
    return WORLD["flows"] * growth[:, :, None], WORLD["flows"] * growth[:, None]


@pytest.mark.parametrize("scenario", dense["TRANSFERS"])
def test_against_the_dense_multiregional_matrices(scenario):
    *rates, profile = WORLD.values()
    population, flows = dense["project"](*rates, EXPOSURE, profile, scenario, tol=1e-12)
    result = project(scenario=scenario, exposure=EXPOSURE)
    np.testing.assert_allclose(result.population, population, 1e-8)
    np.testing.assert_allclose(result.flows, flows, 1e-8)
    assert not result.capped.any()
    assert not result.shifted.any()
    check_accounts(result)


@pytest.mark.parametrize("scenario", dense["TRANSFERS"])
def test_by_default_the_first_period_is_the_reference(scenario):
    result = project(scenario=scenario)
    np.testing.assert_allclose(result.flows[0], WORLD["flows"])
    again = project(scenario=scenario, exposure=result.person_years[0].sum((1, 2)))
    np.testing.assert_allclose(again.population, result.population, 1e-8)


def test_the_six_transfer_functions():
    e, a, f = rng.uniform(1, 2, (3, 3, 3))
    k, table = np.array([1, 2, 4]), rng.uniform(1, 2, (3, 3))
    for transfer, expected in [
        (Transfer.emigration_dominant(k), k[:, None] * e),
        (Transfer.admission_dominant(k), k * a),
        (Transfer.minimum(table), table * np.minimum(e, a)),
        (Transfer.harmonic(table), table * 2 * e * a / (e + a)),
        (Transfer.weighted_harmonic(0.5, table, 3), 3 * 2 * e * a / (0.5 * e + table * a)),
        (Transfer.relative_attraction(k), f * k / k[:, None]),
    ]:
        np.testing.assert_allclose(transfer(e, a, f), expected)
    result = project(scenario=Transfer.weighted_harmonic(0.5, 1.5), exposure=EXPOSURE)
    e, a = potentials(result)
    np.testing.assert_allclose(result.flows * (0.5 * e + 1.5 * a), 2 * e * a)


def test_own_transfer_function_with_paths_of_rates():
    emigration, admission = rng.uniform(0.5, 2, (4, 3, 1)), rng.uniform(0.5, 2, (4, 1, 3))
    paths = {"emigration": emigration, "admission": admission, "exposure": EXPOSURE}
    result = project(scenario=lambda e, a: (e * e + a * a) / (e + a), **paths)
    e, a = potentials(result)
    e, a = e * emigration, a * admission
    np.testing.assert_allclose(result.flows * (e + a), e * e + a * a)


def test_nothing_happens_but_ageing():
    people = np.tile([10, 20, 30], (1, 2, 1))
    result = jm.project(people, 1, 0, periods=1)
    np.testing.assert_array_equal(result.population[1, 0], [[0, 10, 50]] * 2)


def test_zero_migration():
    closed = project(scenario="mzero")
    assert not closed.flows.any()
    np.testing.assert_array_equal(project(flows=np.zeros((3, 3))).population, closed.population)
    np.testing.assert_array_equal(project(flows=None).population, closed.population)


@given(
    arrays(float, (3, 3), elements=st.floats(-3, 3)),
    arrays(bool, (3, 3)),
    arrays(bool, (3, 2, 6), elements=st.sampled_from([True, True, False])),
    st.sampled_from(SCENARIOS),
)
def test_accounts_close_whatever_is_asked(powers, used, present, scenario):
    flows, population = 1000 * 10**powers * used, WORLD["population"] * present
    check_accounts(project(flows=flows, population=population, scenario=scenario))


def test_emigrants_are_capped_at_what_a_region_has():
    flows = np.array([[0, 3e4, 1e4], [0, 0, 50], [0, 0, 0]])
    result = project(flows=flows, scenario="cmig")
    check_accounts(result)
    np.testing.assert_allclose(result.flows.sum(2) + result.capped, np.tile(flows.sum(1), (4, 1)))
    np.testing.assert_allclose(result.flows[0, 0, 1], 3 * result.flows[0, 0, 2])
    assert result.capped[:, 0].all()
    assert not result.capped[:, 1:].any()
    assert result.population[1, 0, :, 1:].max() < 1e-6


def test_other_ages_make_up_for_an_exhausted_one():
    flows = np.array([[0, 9000, 0], [0, 0, 0], [0, 0, 0.0]])
    result = project(flows=flows, scenario="cmig", schedule=np.array([0, 1, 1, 50, 1, 1.0]))
    check_accounts(result)
    assert result.flows[0, 0, 1] == pytest.approx(9000)
    assert result.population[1, 0, :, 4].max() < 1e-6
    assert not result.emigrants[..., 0].any()
    assert result.shifted[0, 0] > 0 == result.capped[0, 0]


def test_quota_path_by_lottery():
    result = project(scenario="cemr", exposure=EXPOSURE, quota=QUOTA)
    check_accounts(result)
    applications, _ = potentials(result)
    admitted = np.minimum(1, QUOTA / applications.sum(1))
    np.testing.assert_allclose(result.flows, applications * admitted[:, None], 1e-10)
    np.testing.assert_allclose(result.rejected, (applications - result.flows).sum(1), atol=1e-8)


def test_quota_path_by_entropy():
    result = project(scenario="cemr", exposure=EXPOSURE, quota=QUOTA, rule="entropy")
    check_accounts(result)
    applications, _ = potentials(result)
    stayers = result.person_years.sum((2, 3)) / 5 - result.flows.sum(2)
    preferring = result.person_years.sum((2, 3)) / 5 - applications.sum(2)
    assert (result.flows.sum(1) <= QUOTA + 1e-6).all()
    # Those turned away raise staying and every open move by the same factor.
    expected = applications[:2, :, 1] * (stayers / preferring)[:2]
    np.testing.assert_allclose(result.flows[:2, :, 1], expected, 1e-8)


def test_indicators():
    result = jm.project(**WORLD)
    by_age = np.asarray(result.flows_by_age(2))
    np.testing.assert_allclose(by_age.sum(0), result.immigrants[2])
    np.testing.assert_allclose(by_age.sum(1), result.emigrants[2])
    rates, people = result.crude_rates(), np.asarray(result.population).sum(2)
    growth = rates["birth"] - rates["death"] + rates["immigration"] - rates["emigration"]
    total = people.sum(2)
    np.testing.assert_allclose(
        growth, np.diff(total, axis=0) / 2.5 / (total[1:] + total[:-1]), 1e-6
    )
    np.testing.assert_allclose(
        result.support_ratio(5, 20), people[..., 1:4].sum(2) / people[..., 4:].sum(2)
    )
    median = result.median_ages()["population"][3, 1]
    assert result.aged(0, median)[3, 1] == pytest.approx(total[3, 1] / 2)


def outcome(parameters):
    result = jm.project(**WORLD | parameters, throw=False)
    return result.support_ratio(5, 20)[-1, 2] + result.flows[-1, 1, 0] / 1e3


def check_derivatives(found, parameters, function, relative=1e-5):
    """Against central differences, along a random direction in each parameter."""
    for name, value in parameters.items():
        step = jax.tree.map(
            lambda x: 1e-5 * np.nan_to_num(x, posinf=0) * rng.normal(size=np.shape(x)), value
        )
        up, down = (
            function(parameters | {name: jax.tree.map(lambda x, d, s=s: x + s * d, value, step)})
            for s in (1, -1)
        )
        change = sum(jax.tree.leaves(jax.tree.map(np.vdot, found[name], step)))
        assert change == pytest.approx(float(up - down) / 2, rel=relative, abs=1e-14), name


@pytest.mark.parametrize("scale", [1, 30], ids=["free", "capped"])
def test_gradients_against_finite_differences(scale):
    parameters = WORLD | {
        "flows": WORLD["flows"] * np.array([[scale], [1], [1]]),
        "schedule": jm.RogersCastro.standard(),
        "scenario": Transfer(0.1, 0.2, 0.1, 0.4, 0.2, 0.8, 1.1),
        "emigration": np.full((), 1.1),
        "admission": np.full((), 0.9),
    }
    assert project(**parameters).capped.any() == (scale > 1)
    found = sensitivity(outcome, parameters)
    check_derivatives(found.derivatives, parameters, outcome)
    elasticity = found.derivatives["flows"] * parameters["flows"] / found.value
    np.testing.assert_allclose(found.elasticities["flows"], elasticity)

    opened = parameters | {"flows": parameters["flows"] + 0.01 * np.eye(3, k=-2)}
    slope = float(outcome(opened) - found.value) / 0.01
    assert found.derivatives["flows"][2, 0] == pytest.approx(slope, rel=1e-3)


def test_forward_mode_and_second_order():
    def value(scale):
        return outcome({"flows": scale * WORLD["flows"]})

    _, (first, second) = jax.jit(lambda x: jax.jvp(jax.value_and_grad(value), (x,), (1.0,)))(1.0)
    down, here, up = (float(value(scale)) for scale in (0.99, 1, 1.01))
    assert first == pytest.approx((up - down) / 0.02, rel=1e-4)
    assert second == pytest.approx((up - 2 * here + down) / 1e-4, rel=1e-3)


def test_ensemble_matches_single_runs():
    def totals(scale):
        return jm.project(**WORLD | {"flows": scale * WORLD["flows"]}).aged()

    scales, seen = np.linspace(0, 2, 5), []
    many = ensemble(
        totals, scales, levels=[0.1, 0.5], chunk_size=2, progress=lambda *x: seen.append(x)
    )
    expected = [totals(scale) for scale in scales]
    np.testing.assert_allclose(many.outcomes, expected, 1e-12)
    np.testing.assert_allclose(many.quantiles, np.quantile(expected, [0.1, 0.5], axis=0), 1e-12)
    assert seen == [(2, 5), (4, 5), (5, 5)]
    np.testing.assert_allclose(ensemble(jax.numpy.square, scales).outcomes, scales**2)


def test_float32():
    with jax.enable_x64(False):
        single = project(**{name: np.float32(x) for name, x in WORLD.items()})
    assert single.population.dtype == np.float32
    np.testing.assert_allclose(single.population, project().population, 2e-5)


def test_a_second_call_does_not_compile(caplog):
    project()
    with jax.log_compiles():
        project(flows=2 * WORLD["flows"], scenario="cimr", exposure=EXPOSURE)
    assert "Compiling" not in caplog.text


def test_failure_is_loud_or_has_a_status():
    with pytest.raises(jm.ConvergenceError, match="period 0"):
        project(max_steps=2)
    assert not project(max_steps=2, throw=False).converged.any()


def test_no_host_callback_without_throw():
    program = jax.make_jaxpr(lambda flows: jm.project(**WORLD | {"flows": flows}, throw=False))
    assert "callback" not in str(program(WORLD["flows"]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"survival": 1.2}, "between 0 and 1"),
        ({"flows": -WORLD["flows"]}, "`flows`.*origin 0, destination 1"),
        ({"flows": np.ones((2, 2))}, "`flows` has shape"),
        ({"population": WORLD["population"] * np.nan}, "`population`.*region 0, sex 0, age 0"),
        ({"population": np.ones((3, 6))}, "sex: 2"),
        ({"fertility": np.ones((3, 3, 6))}, "disagree on the number of periods"),
        ({"survival": 1, "fertility": 0, "sex_ratio": 1}, "number of `periods`"),
        ({"periods": 0}, "whole number"),
        ({"emigration": np.ones(3)}, "`emigration` has shape"),
        ({"schedule": np.ones(5)}, "`schedule` has shape"),
        ({"quota": -QUOTA}, "`quota`.*period 0, destination 0"),
        ({"exposure": [1, 0, 1]}, "`exposure`.*region 1"),
        ({"scenario": "medium"}, "hmean"),
        ({"scenario": Transfer(balance=np.ones((2, 2)))}, "for 3 regions"),
        ({"scenario": lambda e, a: e.sum(0)}, "must return"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(jm.InputError, match=message):
        project(**changes)


def test_a_square_quota_says_what_it_is_by():
    three = {name: WORLD[name][:3] for name in ("survival", "fertility", "sex_ratio")}
    quota = np.where(np.eye(3, k=1), 100, np.inf)
    with (
        pytest.warns(UserWarning, match="quota_by"),
        pytest.raises(jm.InputError, match="found nan"),
    ):
        project(**three, quota=quota * np.nan)
    result = project(quota=quota, quota_by="corridor")
    np.testing.assert_allclose(result.flows[:, [0, 1], [1, 2]], 100)
    assert result.flows[0, 2, 1] == pytest.approx(1200)


def test_exempt_returns_and_diversion():
    exempt = np.full((3, 3), 0.25)
    result = project(scenario="cemr", exposure=EXPOSURE, quota=QUOTA, exempt=exempt, diversion=0.5)
    check_accounts(result)
    asked = potentials(result)[0][1]
    # In this period the first region is closed, and the last is full.
    np.testing.assert_allclose(result.flows[1, :, 0], 0.25 * asked[:, 0])
    assert (result.flows[1, :, 2] - 0.25 * asked[:, 2]).sum() == pytest.approx(2000)
    assert result.turned_away[1, :, 2].sum() >= result.rejected[1, 2] > 0


def test_net_migration_is_met_and_its_adjustment_gives_it_again():
    rates = np.array([0.004, -0.002, 0.005])
    result = project(net_rate=rates, exposure=EXPOSURE)
    net, wanted = result.flows.sum(1) - result.flows.sum(2), 5 * rates * result.aged()[:-1]
    wanted -= abs(wanted) * (wanted.sum(1) / abs(wanted).sum(1))[:, None]
    np.testing.assert_allclose(net, wanted, 1e-9)
    again = project(flows=WORLD["flows"] * result.adjustment, exposure=EXPOSURE)
    np.testing.assert_allclose(again.population, result.population, 1e-8)


@pytest.mark.parametrize("layers", [(2, 1), (2, 6)], ids=["sex", "sex and age"])
def test_flows_by_sex_and_age_keep_their_own_rates(layers):
    shares = rng.uniform(0.5, 1.5, (3, 3, *layers))
    shares /= shares.sum((2, 3), keepdims=True)
    result = jm.project(**WORLD, composition=shares, scenario="cemr")
    check_accounts(result)
    unknown = (-1,) * (layers[1] == 1)
    lived = np.asarray(result.person_years).sum(unknown, keepdims=True)
    expected = WORLD["flows"][..., None, None] * shares * (lived[2] / lived[0])[:, None]
    by_age = np.asarray(result.flows_by_age(2))
    np.testing.assert_allclose(by_age.sum(unknown, keepdims=True), expected, 1e-8)
    np.testing.assert_allclose(by_age.sum(0), result.immigrants[2], 1e-8)
