import csv
import math

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import jaxmig as jm
from jaxmig.schedules import MODEL_SCHEDULES

SEVEN = {
    "a1": 0.02,
    "alpha1": 0.1,
    "a2": 0.06,
    "alpha2": 0.1,
    "mu2": 20,
    "lambda2": 0.4,
    "c": 0.003,
}
RETIREMENT = {"a3": 0.01, "alpha3": 0.3, "mu3": 65, "lambda3": 0.5}
OLD_AGE = {"a4": 1e-4, "lambda4": 0.04}
AGES = np.arange(101.0)


def by_hand(x, p):
    def peak(k):
        z = x - p[f"mu{k}"]
        return p[f"a{k}"] * math.exp(-p[f"alpha{k}"] * z - math.exp(-p[f"lambda{k}"] * z))

    rate = p["a1"] * math.exp(-p["alpha1"] * x) + peak(2) + p["c"]
    rate += peak(3) if "a3" in p else 0
    return rate + (p["a4"] * math.exp(p["lambda4"] * x) if "a4" in p else 0)


@pytest.mark.parametrize("extra", [{}, OLD_AGE, RETIREMENT, RETIREMENT | OLD_AGE])
def test_rates_follow_the_formula(extra):
    schedule = jm.RogersCastro(**SEVEN, **extra)
    assert len(schedule.parameters) == 7 + len(extra)
    np.testing.assert_allclose(schedule(AGES), [by_hand(x, SEVEN | extra) for x in AGES], 1e-13)


def test_components_sum_to_the_curve():
    schedule = jm.RogersCastro(**SEVEN, **RETIREMENT, **OLD_AGE)
    parts = schedule.components(AGES)
    assert set(parts) == {"childhood", "labour", "retirement", "old_age", "constant"}
    np.testing.assert_allclose(np.sum(list(parts.values()), axis=0), schedule(AGES))


def test_groups_of_any_width_match_quadrature():
    edges = np.array([0, 1, 5, 17.5, 18, 65, 110])
    areas = [quad(by_hand, *edges[k : k + 2], args=(SEVEN,))[0] for k in range(6)]
    standard = jm.RogersCastro.standard()
    np.testing.assert_allclose(standard.grouped(edges), areas / np.diff(edges), 1e-9)
    assert standard.gmr(0, 110) == pytest.approx(sum(areas), rel=1e-9)


def test_model_schedules_are_the_published_ones(data):
    with open(data / "ages" / "model_schedules.csv") as file:
        rows = list(csv.DictReader(file))
    names = dict(zip(dict.fromkeys(row["schedule"] for row in rows), MODEL_SCHEDULES, strict=True))
    for row in rows:
        schedule = jm.RogersCastro.model(names[row["schedule"]], row["sex"])
        assert schedule.parameters[row["param"]] == float(row["value"])


def test_both_sexes_at_once():
    male = jm.RogersCastro.model("old_entry", "male")
    np.testing.assert_allclose(jm.RogersCastro.model("old_entry")(AGES)[1], male(AGES))


def test_steep_peak_has_finite_float32_gradients():
    steep = jm.RogersCastro(**SEVEN, **RETIREMENT | {"lambda3": 20.0})
    ages = AGES.astype(np.float32)
    assert steep(ages).dtype == np.float32
    gradient = jax.jit(jax.grad(lambda schedule: schedule(ages).sum()))(steep)
    assert np.isfinite(jax.tree.leaves(gradient)).all()
    assert gradient.c == 101


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.RogersCastro(**SEVEN, a3=0.1), "lacks alpha3, mu3, lambda3"),
        (lambda: jm.RogersCastro(**SEVEN | {"a2": -1})(AGES), "`a2` must be finite and not neg"),
        (lambda: jm.RogersCastro(**SEVEN | {"mu2": np.nan})(AGES), "`mu2` must be finite"),
        (lambda: jm.RogersCastro(**SEVEN | {"c": [0, 0], "a1": [1, 1, 1]})(AGES), "disagree"),
        (lambda: jm.RogersCastro.standard()([-1]), "`ages`"),
        (lambda: jm.RogersCastro.standard().grouped([0, 5, 5]), "must increase"),
        (lambda: jm.RogersCastro.model("eastern"), "western_standard"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()
