import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.test_util import check_grads

import jaxmig as jm
from jaxmig import choice

UTILITY = np.array([0.3, -0.5, 1.0, 0.0])
COST = np.array([[0, 1.0, 2.0, 0.5], [1.5, 0, np.inf, 0.2], [np.inf, np.inf, 0, 1.0]])
NESTS = np.array([0, 0, 1, 1])
MEMBERSHIP = np.array([[1.0, 0], [0.4, 0.6], [0, 1], [0.2, 0.8]])
SPREAD = np.array([0.3, 0.7])
MODELS = {
    "logit": (choice.logit, {}),
    "nested": (choice.nested_logit, {"nests": NESTS, "dissimilarity": SPREAD}),
    "cross": (choice.cross_nested_logit, {"membership": MEMBERSHIP, "dissimilarity": SPREAD}),
}
each_model = pytest.mark.parametrize(("model", "options"), MODELS.values(), ids=MODELS)


def test_logit_is_equation_2_30():
    weight = np.exp(UTILITY - COST)
    np.testing.assert_allclose(choice.logit(UTILITY, COST), weight / weight.sum(1, keepdims=True))


def test_cross_nested_is_the_gradient_of_its_generating_function():
    def surplus(value):
        return jnp.log(
            (
                ((MEMBERSHIP.T ** (1 / SPREAD[:, None])) * jnp.exp(value / SPREAD[:, None])).sum(1)
                ** SPREAD
            ).sum()
        )

    found = choice.cross_nested_logit(UTILITY, COST, membership=MEMBERSHIP, dissimilarity=SPREAD)
    np.testing.assert_allclose(found[0], jax.jit(jax.grad(surplus))(UTILITY - COST[0]))


def test_the_models_contain_each_other():
    nested = choice.nested_logit(UTILITY, COST, nests=NESTS, dissimilarity=SPREAD)
    crossed = choice.cross_nested_logit(
        UTILITY, COST, membership=np.eye(2)[NESTS], dissimilarity=SPREAD
    )
    np.testing.assert_allclose(nested, crossed)
    plain = choice.logit(UTILITY, COST)
    np.testing.assert_allclose(
        choice.nested_logit(UTILITY, COST, nests=NESTS, dissimilarity=1), plain
    )


def test_twins_share_what_one_place_would_get():
    shares = choice.nested_logit([0.0, 0, 0], nests=[-1, 0, 0], dissimilarity=1e-6)
    np.testing.assert_allclose(shares, [0.5, 0.25, 0.25], atol=1e-6)


def test_home_can_be_its_own_nest():
    shares = choice.nested_logit(np.zeros(3), nests=-np.eye(3, dtype=int), dissimilarity=0.5)
    np.testing.assert_allclose(np.diagonal(shares), 1 / (1 + 2**0.5))


@each_model
def test_gumbel_draws_agree_with_the_closed_form(model, options):
    size = 100_000
    drawn = np.asarray(choice.draw(jax.random.key(0), UTILITY, COST, size=size, **options))
    shares = (drawn[..., None] == np.arange(4)).mean(0)
    expected = np.asarray(model(UTILITY, COST, **options))
    assert np.all(abs(shares - expected) <= 4 * np.sqrt(expected * (1 - expected) / size))


@each_model
def test_a_choice_set_is_an_infinite_cost(model, options):
    allowed = np.isfinite(COST)
    found = model(UTILITY, np.where(allowed, COST, 0), allowed=allowed, **options)
    np.testing.assert_array_equal(found, model(UTILITY, COST, **options))
    assert np.all(np.asarray(found)[~allowed] == 0)
    np.testing.assert_allclose(np.exp(model(UTILITY, COST, log=True, **options)), found)


@each_model
def test_derivatives_with_closed_moves_and_an_empty_nest(model, options):
    def shares(utility, cost, spread):
        extra = {"dissimilarity": spread} if options else {}
        return model(utility, COST + cost, **options | extra, throw=False)

    check_grads(jax.jit(shares), (UTILITY, np.zeros(COST.shape), SPREAD), order=1, eps=1e-6)


@each_model
@given(utility=arrays(float, 4, elements=st.floats(-2000, 2000)))
def test_probabilities_sum_to_one(model, options, utility):
    np.testing.assert_allclose(np.sum(model(utility, COST, **options), 1), 1)


def test_float32_stays_float32():
    single = UTILITY.astype("float32")
    assert choice.nested_logit(single, nests=NESTS, dissimilarity=0.5).dtype == "float32"


def test_revealed_preferences_are_table_b12():
    found = choice.revealed_preferences(jm.datasets.six_regions().table.values[0])
    published = [0.987500, 0.004141, 0.000999, 0.001525, 0.002958, 0.002877]
    np.testing.assert_allclose(found[0], published, atol=2e-6)


def test_smoothing_fills_sampling_zeros_only():
    allowed = np.array([[1, 1, 0], [1, 1, 1], [1, 1, 1]], bool)
    table = [[9, 0, 0], [2, 6, 0], [0, 0, 0]]
    smoothed = choice.revealed_preferences(table, smoothing=1, allowed=allowed)
    np.testing.assert_allclose(smoothed[:2], [[0.9, 0.1, 0], [0.3, 0.6, 0.1]])
    np.testing.assert_array_equal(choice.revealed_preferences(table)[2], [0, 0, 1])


def test_stayers_come_from_the_population():
    found = choice.revealed_preferences([[7, 2], [5, 0]], population=[10, 5])
    np.testing.assert_allclose(found, [[0.8, 0.2], [1, 0]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: choice.logit([0, np.nan]), "`utility`.*destination 1"),
        (lambda: choice.logit([0, 0], [[0, 0], [np.inf, np.inf]]), "choice set.*origin 1"),
        (lambda: choice.logit([0, 0], [0, 0, 0]), "shapes do not agree"),
        (lambda: choice.logit([0, 0], allowed=[1, 0]), "True and False"),
        (lambda: choice.nested_logit([0, 0], nests=[0, 1], dissimilarity=[1, 0]), "nest 1"),
        (lambda: choice.nested_logit([0, 0], nests=[0, 2], dissimilarity=[1, 1]), "below 2"),
        (lambda: choice.nested_logit([0, 0], nests=[0.5, 1], dissimilarity=1), "whole numbers"),
        (
            lambda: choice.cross_nested_logit([0, 0], membership=[[1, 0], [1, 1]], dissimilarity=1),
            "sum to 1.*found 2 at destination 1",
        ),
        (lambda: choice.draw(jax.random.key(0), [0, 0], nests=[0, 0], dissimilarity=2), "most 1"),
        (lambda: choice.draw(jax.random.key(0), [0, 0], dissimilarity=0.5), "must be 1"),
        (lambda: choice.revealed_preferences([[1, -1], [0, 1]]), "origin 0, destination 1"),
        (lambda: choice.revealed_preferences([[0, 5], [1, 0]], population=[4, 4]), "origin 0"),
        (
            lambda: choice.revealed_preferences(np.ones((2, 2)), allowed=np.eye(2, dtype=bool)),
            "`allowed` is False.*origin 0, destination 1",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()


@pytest.mark.parametrize("level", [800, -3000, 2**20])
def test_in_float32_a_constant_in_all_utilities_changes_nothing(level):
    utility, cost = np.float32([0, -1, 0, -0.5]), np.float32([0.3, -0.7004, 0.1, 9])
    nests, spread = np.array([0, 0, 1, 1]), np.float32([1e-3, 1])
    for model in (
        jm.choice.logit,
        lambda *x: jm.choice.nested_logit(*x, nests=nests, dissimilarity=spread),
        lambda *x: jm.choice.cross_nested_logit(
            *x, membership=np.eye(2, dtype=np.float32)[nests], dissimilarity=spread
        ),
    ):
        exact = model(np.float64(utility), np.float64(cost))
        shares = model(utility + np.float32(level), cost)
        assert shares.dtype == np.float32
        np.testing.assert_allclose(shares, exact, atol=2e-5)
