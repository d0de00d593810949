"""A small problem gets a quick build until it is often repeated, and the results agree."""

import jax
import numpy as np
import pytest

import jaxmig as jm
from jaxmig import _builds, _programs


@pytest.fixture
def builds(monkeypatch):
    """The compiler options of each quick call, as if no level of optimisation had been set."""
    jax.devices()  # XLA has read its flags by now
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(_builds, "_lacking", set())
    seen, built = [], _builds._built
    monkeypatch.setattr(
        _builds, "_built", lambda f, x: seen.extend([dict(x)] * bool(x)) or built(f, x)
    )
    return seen


def doubling(**options):
    traces = []
    decorate = _programs.kept_program(**options) if options else _programs.kept_program
    return decorate(jax.jit(lambda x: traces.append(x) or 2 * x)), traces


def test_a_repeated_call_is_optimised_without_another_trace(builds):
    twice, traces = doubling()
    before = dict(jax.config.values)
    for i in range(_builds.MOST_CALLS + 2):
        assert twice(np.float64(i)) == 2 * i
    assert len(builds) == _builds.MOST_CALLS and len(traces) == 1
    assert builds[0]["xla_backend_optimization_level"] == 0 and jax.config.values == before


@pytest.mark.parametrize(("share", "quick_calls"), [(1, 0), (0.9, 2), (0.2, 5)])
def test_a_larger_job_is_optimised_sooner(builds, share, quick_calls):
    twice, _ = doubling(work=lambda x: share * _builds.LARGE)
    assert [twice(np.ones(())) for _ in range(7)] == [2] * 7
    assert len(builds) == quick_calls


def test_an_option_that_jax_lacks_is_dropped(builds, monkeypatch):
    monkeypatch.setitem(_builds.QUICK, "xla_cpu_of_another_release", True)
    assert doubling()[0](np.ones(())) == 2
    assert len(builds) == 2 and set(builds[0]) - set(builds[1]) == {"xla_cpu_of_another_release"}


def test_a_callers_program_and_a_users_level_are_left_alone(builds, monkeypatch):
    twice, _ = doubling()
    assert jax.jit(twice)(1.0) == jax.grad(twice)(1.0) == 2
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert twice(np.ones(())) == 2 and not builds


def test_small_tables_share_a_program_that_agrees_with_the_whole(builds, caplog):
    random = np.random.default_rng(0)
    for shape in [(3, 40), (17, 5), (19, 19)]:
        seed, truth = random.lognormal(0, 1, (2, *shape)) * (1 - np.eye(*shape))
        margins = [truth.sum(1), truth.sum(0)]
        with jax.log_compiles():
            fit = jm.ipf(seed, margins, tol=1e-12 / shape[0], max_steps=50 + shape[0])
    assert caplog.text.count("Compiling") == 1 and len(builds) == 3
    whole = jax.jit(lambda x: jm.ipf(x, margins, throw=False))(seed)
    np.testing.assert_allclose(fit.table, whole.table, rtol=1e-11)
    np.testing.assert_allclose(fit.multipliers, whole.multipliers, atol=1e-11)


def test_a_program_may_choose_its_optimised_build(builds):
    twice, _ = doubling(work=lambda x: _builds.LARGE, optimised=_builds.LIGHT)
    assert twice(np.ones(())) == 2 and builds == [_builds.LIGHT]
