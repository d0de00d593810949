import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from optimization.hock_schittkowski import PROBLEMS

import jaxmig as jm

KINDS = ("equal", "at_least", "at_most")


def square(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize("number", PROBLEMS)
def test_hock_and_schittkowski(number):
    objective, start, options, published = PROBLEMS[number]
    found = jm.optimize(objective, start, **options)
    assert found.converged
    assert found.feasible
    assert found.value == pytest.approx(published, rel=1e-8, abs=1e-8)  # nine digits are printed


@pytest.mark.parametrize("number", [14, 43, 71])
def test_multipliers_are_the_change_from_solving_again(number):
    objective, start, options, _ = PROBLEMS[number]
    found = jm.optimize(objective, start, **options)
    for kind in KINDS:
        for name, (function, value) in options.get(kind, {}).items():
            way = np.arange(1, np.size(value) + 1).reshape(np.shape(value))
            up, down = (
                jm.optimize(
                    objective, start, **options | {kind: {name: (function, value + h * way)}}
                )
                for h in (1e-4, -1e-4)
            )
            slope = float(up.value - down.value) / 2e-4
            assert np.sum(found.multipliers[name] * way) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("number", [7, 71, 100])
def test_units_do_not_matter(number):
    objective, start, options, published = PROBLEMS[number]
    unit = np.resize([1e6, 1e-3, 3e8], len(start))
    scaled = {
        kind: {
            name: (lambda x, f=f: 1e7 * jnp.asarray(f(x / unit)), 1e7 * np.array(value))
            for name, (f, value) in options.get(kind, {}).items()
        }
        for kind in KINDS
    }
    if "bounds" in options:
        scaled["bounds"] = [bound * unit for bound in options["bounds"]]
    found = jm.optimize(lambda x: 1e-6 * objective(x / unit), start * unit, **scaled)
    assert found.value == pytest.approx(1e-6 * published, rel=1e-8)


def test_a_large_quadratic_programme_takes_a_step_or_two():
    """Sharing out a total above floors has a closed form: x = max(base + level * weight, 0)."""
    random = np.random.default_rng(0)
    base, weight = random.uniform(1e4, 2e6, (2, 12, 10))
    total = 0.3 * base.sum(1)
    found = jm.optimize(
        lambda x: jnp.sum((x - base) ** 2 / weight) / 2,
        np.zeros_like(base),
        equal={"total": (lambda x: x.sum(1), total)},
        bounds=(0, None),
    )
    level = found.multipliers["total"][:, None]
    np.testing.assert_allclose(found.x, np.maximum(base + level * weight, 0), rtol=1e-10)
    np.testing.assert_allclose(found.x.sum(1), total, rtol=1e-13)
    assert (found.x == 0).sum() > 20
    assert found.steps <= 4
    with pytest.raises(jm.InfeasibleError, match=r"'total' .* at \[3\].* reached is 1,000,000\."):
        jm.optimize(
            square,
            base,
            at_least={"total": (lambda x: x.sum(1), np.where(np.arange(12) == 3, 2e6, 5e5))},
            bounds=(0, 1e5),
        )


@pytest.mark.parametrize("seed", range(4))
def test_linear_programmes_agree_with_highs(seed):
    random = np.random.default_rng(seed)
    cost, uses, needs = random.uniform(1, 2, 6), random.random((4, 6)), random.uniform(1e6, 2e6, 4)
    peer = scipy.optimize.linprog(cost, -uses, -needs, bounds=(0, 2e6))
    found = jm.optimize(
        lambda x: cost @ x,
        np.zeros(6),
        at_least={"c": (lambda x: uses @ x, needs)},
        bounds=(0, 2e6),
    )
    np.testing.assert_allclose(found.x, peer.x, rtol=1e-8)
    np.testing.assert_allclose(found.multipliers["c"], -peer.ineqlin.marginals, rtol=1e-8)


def test_any_tree_with_its_bounds():
    class Model(eqx.Module):
        rates: jax.Array
        link: object

    start = {"model": Model(jnp.zeros((2, 2)), jnp.square), "level": 0, "pair": ([1, 2], 3.0)}

    def objective(tree):
        rest = (tree["level"] - 5) ** 2 + square(tree["pair"][0]) + tree["pair"][1] ** 2
        return tree["model"].link(tree["model"].rates - 2).sum() + rest

    lower = {"model": None, "level": 0, "pair": ([0.5, None], 1)}
    upper = {"model": Model(jnp.array([1.0, 3.0]), None), "level": 4, "pair": 9}
    found = jm.optimize(objective, start, bounds=(lower, upper)).x
    np.testing.assert_allclose(found["model"].rates, [[1, 2], [1, 2]])
    np.testing.assert_allclose(
        [found["level"], *found["pair"][0], found["pair"][1]], [4, 0.5, 0, 1], atol=1e-12
    )
    assert found["model"].link is jnp.square


def shares(weights, total, cap):
    """The least Σ x² / w with Σ x = total and x₀ <= cap; the cap binds in the tests."""
    return jm.optimize(
        lambda x: jnp.sum(x**2 / weights),
        jnp.ones(3),
        equal={"total": (jnp.sum, total)},
        at_most={"slack": (square, jnp.inf), "loose": (jnp.max, 1e3 * total)},
        bounds=(0, jnp.array([cap, jnp.inf, jnp.inf])),
    )


def outputs(arguments):
    found = shares(arguments[:3], *arguments[3:])
    return jnp.array([*found.x, found.value, found.multipliers["total"]])


def closed_form(arguments):
    *weights, total, cap = arguments
    level = (total - cap) / (weights[1] + weights[2])
    value = cap**2 / weights[0] + level * (total - cap)
    return jnp.array([cap, level * weights[1], level * weights[2], value, 2 * level])


ARGUMENTS = np.array([3.0, 1.0, 2.0, 6e6, 1e6])


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.jit(jax.jacfwd(f)),
        lambda f: jax.jit(jax.jacrev(f)),
        lambda f: jax.jit(jax.hessian(lambda a: f(a)[3])),
        lambda f: lambda a: jax.vmap(f)(jnp.stack([a, 1.5 * a])),
    ],
)
def test_derivatives_and_batches_equal_the_closed_form(transform):
    found, wanted = (transform(f)(jnp.asarray(ARGUMENTS)) for f in (outputs, closed_form))
    scale = np.abs(wanted).max(0) + 1e-3
    np.testing.assert_allclose(found / scale, wanted / scale, atol=1e-9)


def test_the_derivative_takes_in_the_curvature_of_a_constraint():
    def solution(slope):
        return jm.optimize(lambda x: slope @ x, jnp.ones(2), at_most={"disc": (square, 4)}).x

    slope = jnp.array([3.0, 4.0])
    wanted = jax.jacfwd(lambda slope: -2 * slope / jnp.linalg.norm(slope))(slope)
    np.testing.assert_allclose(jax.jit(jax.jacrev(solution))(slope), wanted, rtol=1e-9)


def test_functions_with_only_one_mode_of_differentiation():
    def cube(x):
        return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x), (0, 1.0))[1]

    @jax.custom_vjp
    def backwards(x):
        return x**3

    backwards.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
    for function in (cube, backwards):

        def root(value, function=function):
            return jm.optimize(square, 1.0, at_least={"cube": (function, value)}).x

        assert jax.jit(jax.value_and_grad(root))(8.0) == pytest.approx((2, 1 / 12))


def test_constraints_that_repeat_one_another():
    def solve(total):
        twice = {"once": (jnp.sum, total), "twice": (lambda x: 2 * x.sum(), 2 * total)}
        return jm.optimize(square, [3.0, 0.0], equal=twice, at_least={"again": (jnp.sum, total)})

    found, change = jax.jit(lambda total: jax.jvp(solve, (total,), (1.0,)))(2.0)
    np.testing.assert_allclose([found.x, change.x], [[1, 1], [0.5, 0.5]])
    prices = found.multipliers
    assert prices["once"] + 2 * prices["twice"] + prices["again"] == pytest.approx(2)


def test_a_start_without_a_gradient_does_not_end_the_search():
    saddle = jm.optimize(lambda x: x[0] * x[1], [0.0, 0.0], bounds=(-1, 1))
    assert saddle.value == pytest.approx(-1)
    circle = jm.optimize(lambda x: square(x * jnp.array([1, 2])), [0, 0], equal={"c": (square, 1)})
    assert circle.value == pytest.approx(1)
    admitted = {"admitted": (lambda quota: jnp.minimum(quota, 1e6), 4e5)}
    assert jm.optimize(lambda quota: (quota - 3e6) ** 2, 3e6, at_most=admitted).x == pytest.approx(
        4e5
    )


def test_the_search_steps_back_from_where_the_objective_is_not_defined():
    found = jm.optimize(lambda x: jnp.sum(x * jnp.log(x)), [9.0, 0.01], equal={"c": (jnp.sum, 1)})
    np.testing.assert_allclose(found.x, 0.5)


def test_float32():
    objective, start, options, published = PROBLEMS[71]
    found = jm.optimize(objective, np.float32(start), **options)
    assert found.x.dtype == found.value.dtype == np.float32
    assert found.value == pytest.approx(published, rel=2**-11.5)


def test_an_impossible_constraint_is_named_with_the_nearest_value():
    options = {"at_least": {"sum": (jnp.sum, 3e6)}, "at_most": {"gap": (jnp.diff, -1e6)}}
    options["bounds"] = (0, 1.8e6)
    with pytest.raises(jm.InfeasibleError, match=r"'gap' .* at most -1,000,000, .* is -600,000\."):
        jm.optimize(square, [0.0, 0.0], **options)
    found = jm.optimize(square, [0.0, 0.0], **options, throw=False)
    assert not found.converged
    assert not found.feasible
    assert found.reached["sum"] == pytest.approx(3e6)
    assert np.isnan(found.multipliers["sum"])


def test_a_failure_under_jit_raises_or_has_no_derivative():
    def value(total, throw):
        at_least = {"sum": (jnp.sum, total)}
        return jm.optimize(square, [0.0, 0.0], at_least=at_least, bounds=(0, 1), throw=throw).value

    slopes = jax.jit(jax.vmap(jax.grad(lambda total: value(total, False))))(jnp.array([1.0, 3.0]))
    np.testing.assert_allclose(slopes, [1, np.nan])
    with pytest.raises(RuntimeError, match="cannot all be met"):
        jax.jit(lambda total: value(total, True))(3.0).block_until_ready()


def test_no_minimum_is_not_convergence():
    with pytest.raises(jm.ConvergenceError, match="fall without end"):
        jm.optimize(jnp.sum, [0.0, 1.0], equal={"c": (jnp.diff, 1)})
    objective, start, options, _ = PROBLEMS[1]
    assert not jm.optimize(objective, start, **options, max_steps=1, throw=False).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": lambda x: x}, "one number"),
        ({"objective": lambda x: jnp.log(x[0] - 1)}, "not finite at `start`"),
        ({"start": {}}, "no numbers"),
        ({"equal": {"a": jnp.sum}}, "must be a pair"),
        ({"equal": [(jnp.sum, 1)]}, "must be a dictionary"),
        ({"equal": {"a": (jnp.sum, 1)}, "at_most": {"a": (jnp.sum, 1)}}, "its own name"),
        ({"equal": {"a": (jnp.sum, [1, 2])}}, "must fit the shape"),
        ({"at_least": {"a": (jnp.sum, np.inf)}}, "must be finite"),
        ({"at_most": {"a": (jnp.sum, np.nan)}}, "must be finite"),
        ({"bounds": (2, 1)}, "at most the upper"),
        ({"bounds": 0}, "must be a pair"),
        (
            {"start": {"a": 1.0}, "objective": lambda x: x["a"], "bounds": ({"b": 0}, 1)},
            "tree like",
        ),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.optimize(**{"objective": square, "start": [0.0, 1.0]} | options)
