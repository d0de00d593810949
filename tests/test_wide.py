"""Wide batching gives what narrow batching gives, and keeps a GPU's host from waiting."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxmig as jm
from jaxmig._batching import CpuChunk, batch_map, batching, by_device, follows_device

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def benchmarks():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
        import counting
        import waits
    return counting, waits


def both_ways(function):
    with batching(False):
        narrow = function()
    with batching(True):
        return narrow, function()


def test_the_choice_is_made_when_the_program_meets_its_device(monkeypatch):
    monkeypatch.delenv("JAXMIG_BATCHING", raising=False)
    program = jax.jit(lambda x: by_device(lambda wide: jnp.sin(x) if wide else jnp.cos(x)))
    for platform, wanted in (("cpu", False), ("cuda", True)):
        text = program.trace(1.0).lower(lowering_platforms=(platform,)).as_text()
        assert (".sine" in text, ".cosine" in text) == (wanted, not wanted)


def test_the_environment_overrides_it_also_after_compiling(monkeypatch):
    verb = follows_device(jax.jit(lambda: by_device(jnp.asarray)))
    for setting, wide in (("", False), ("wide", True), ("narrow", False)):
        monkeypatch.setenv("JAXMIG_BATCHING", setting)
        assert verb() == wide
    monkeypatch.setenv("JAXMIG_BATCHING", "broad")
    with pytest.raises(jm.InputError, match="wide or narrow"):
        verb()


@pytest.mark.parametrize(
    ("chunk_size", "steps"), [(CpuChunk(2), (50, 20)), (2, (50, 50)), (CpuChunk(100), (1, 20))]
)
def test_wide_chunks_fill_half_of_16_gb_unless_their_size_is_given(chunk_size, steps):
    def mapped():
        # Each member needs 1.5 GB, so five fit.
        def member(x):
            return jnp.broadcast_to(x, (187_500_000,)).sum()

        program = jax.make_jaxpr(lambda x: batch_map(member, x, chunk_size=chunk_size))
        scans = [e for e in program(np.ones(100)).eqns if e.primitive.name == "scan"]
        return scans[0].params["length"] if scans else 1

    assert both_ways(mapped) == steps


def test_the_counter_counts(benchmarks):
    def program(x):
        def halve(x, _):
            x = jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)
            return jax.lax.cond(x > 0, lambda: 4 * x, lambda: x), None

        return jax.lax.scan(halve, x, length=3)[0]

    result, counts = benchmarks[0].counted(program, 16.0)
    assert result == 4 and vars(counts) == {"loop_tests": 11, "conditionals": 3, "scan_steps": 3}


def test_the_real_world_keeps_the_host_waiting_no_more_than_the_manual_says(benchmarks, data):
    waits, found = benchmarks[1], {}
    world = waits.real_world(data)
    # In a batch the loops are shared, so a few members show what forty would.
    world |= {"perturbed": world["perturbed"][:4], "factors": world["factors"][:8]}
    for name, (function, kind, most) in waits.WORK.items():
        found[name] = waits.count(function, kind, world, wide=True)[1]
        assert 0 < found[name] <= waits.limit(most, found), name


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_chain_of_draws_is_the_same(dtype):
    rng = np.random.default_rng(0)
    weights = (rng.lognormal(0, 3, (40, 60)) * (rng.uniform(size=(40, 60)) > 0.3)).astype(dtype)
    trials = np.logspace(0, 9, 40).astype(int)
    narrow, wide = both_ways(lambda: jm.agents.draw_multinomial(KEY, trials, weights))
    np.testing.assert_array_equal(narrow, wide)
    np.testing.assert_array_equal(wide.sum(1), trials)


@pytest.fixture(scope="module")
def crowded():
    """Thirty mobile regions, whose quotas fill one after another."""
    rng = np.random.default_rng(0)
    weights = rng.lognormal(0, 1, (30, 30)) * (rng.uniform(size=(30, 30)) > 0.2) + 20 * np.eye(30)
    people, shares = rng.integers(100, 10**6, 30), weights / weights.sum(1, keepdims=True)
    return people, shares, people @ (shares * (1 - np.eye(30))) * rng.uniform(0.5, 1.5, 30)


def test_the_walk_draws_the_same_with_shared_quotas_and_all_rounds(crowded):
    options = {"pools": np.arange(30) % 7 - 4, "diversion": 0.9}
    narrow, wide = both_ways(lambda: jm.simulate_counts(KEY, *crowded, **options))
    assert narrow.steps > 3
    jax.tree.map(np.testing.assert_array_equal, narrow, wide)


def test_the_lottery_has_the_same_values_prices_and_derivatives(crowded):
    def allocate():
        def run(share):
            result = jm.allocate(*crowded, diversion=share, throw=False)
            return result.table, result.turned_away, result.shadow_price

        return jax.jvp(run, (0.9,), (1.0,))

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-6), *both_ways(allocate))


def test_periods_that_go_in_one_call_give_the_same_flows_and_notes():
    folder = Path(__file__).parent / "release" / "79990c1" / "in"
    given = (
        jm.io.read_stocks(folder / "stocks.csv"),
        jm.io.read_demography(folder / "demography.csv"),
    )
    narrow, wide = both_ways(lambda: jm.tables.estimate_flows(*given, by="type"))
    xr.testing.assert_allclose(narrow, wide, rtol=1e-8)
    assert narrow.attrs == wide.attrs


def test_the_command_compares_two_devices_or_says_that_one_is_missing(run):
    result = run(
        "benchmark", "--device", "cpu", "--job", "lottery", "--countries", 6, "--out", "t.csv"
    )
    assert result.status == 0 and "agrees" in result.out and Path("t.csv").exists()
    assert "say nothing about a GPU" in result.err
    result = run("benchmark", "--device", "tpu")
    assert result.status == 1 and "no tpu device" in result.err
