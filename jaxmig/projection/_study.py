"""A whole study as one pytree: who lives where, their rates, the baseline and the policy."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._batching import follows_device
from .._errors import InputError, naming
from .._numerics import divide
from .._programs import kept_program
from ..quota import Limits
from . import _inputs as inputs
from ._baseline._kinds import Baseline, FlowBaseline, Paths, RateBaseline, migration_of
from ._birthplace._groups import Rules
from ._birthplace._project import run_by_birthplace
from ._birthplace._rates import BirthplaceRates
from ._policy import Policy
from ._result import Projection
from ._run import run
from ._vital import VitalRates

_RATES = ("outward", "returning", "onward", "pull", "routes")
_BY_STEP = ("quota", "admissions", "outside_only", "mix", "barred")


class Study(eqx.Module):
    """Everything that a projection under a policy depends on. `tables.prepare_study` makes one.

    All its leaves are floats, so `jax.grad` and `jax.vmap` apply to a function of the whole study
    or of any part. Change a part with `equinox.tree_at`.

    Attributes:
        population: At the start, `[region, sex, age]`. By birthplace it is
            `[birthplace, residence, sex, age]`, perhaps with a last row of unknown birthplace.
        vital: Fertility and mortality.
        baseline: Migration without any policy.
        policy: The policy that is studied.
        status_quo: The policy that it is compared with, and that its shares are relative to.
        scenario: As in `jaxmig.project`.
        regions: The regions' labels.
        years: The first year of each step, and the end of the last.
        max_steps: The most iterations in a step.
        notes: What was assumed or left out when the study was prepared.
    """

    population: Array
    vital: VitalRates
    baseline: Baseline
    policy: Policy
    status_quo: Policy
    scenario: Any
    regions: tuple[Any, ...] = eqx.field(static=True)
    years: tuple[int, ...] = eqx.field(static=True)
    max_steps: int = eqx.field(static=True, default=500)
    notes: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)

    @follows_device
    def run(
        self, key: PRNGKeyArray | None = None, *, trajectory: Any = None, throw: bool = True
    ) -> Projection:
        """The projection under the policy. From stocks it is a `BirthplaceProjection`.

        Args:
            key: With a random key, this is one replicate. The key alone decides its shocks.
            trajectory: The number of the replicate's trajectory of fertility and mortality, where
                the study has any. By default the key chooses one.
            throw: If false, give `converged=False` instead of raising while a program runs.
        """
        if self.policy.is_relative:
            return self.compare(key, trajectory=trajectory, throw=throw)[1]
        acts = key is not None or jax.tree.leaves(self.policy)
        study = self.settled(throw=throw) if acts else self
        return study._project(self.policy, *study._drawn(key, trajectory), throw)

    @follows_device
    def compare(
        self, key: PRNGKeyArray | None = None, *, trajectory: Any = None, throw: bool = True
    ) -> tuple[Projection, Projection]:
        """The projections under the status quo and under the policy, with the same shocks."""
        study = self.settled(throw=throw)
        migration, vital = study._drawn(key, trajectory)
        before = study._project(self.status_quo, migration, vital, throw)
        after = study._project(self.policy.resolved(before), migration, vital, throw)
        return before, after

    @follows_device
    def settled(self, *, throw: bool = True) -> "Study":
        """The same study, with the `adjustment` that meets its baseline's net migration.

        Finding it takes several times as long as a run, so do this once before many replicates.
        """
        if self.baseline.net is None and self.baseline.net_rate is None:
            return self
        return self.adjusted_as(self._project(Policy(), *self._drawn(None, None), throw))

    def adjusted_as(self, natural: Projection) -> "Study":
        """The same as `settled`, given this study's projection without any policy."""
        assert natural.adjustment is not None
        found = _unless_failed(natural.adjustment, natural.converged)
        return replace(
            self, baseline=replace(self.baseline, net=None, net_rate=None, adjustment=found)
        )

    def rates(self, key: PRNGKeyArray | None = None) -> BirthplaceRates:
        """The baseline's rates of migration by birthplace, or with a key those of a replicate.

        Under `history` and `wpp` they are by step, and count a group's yearly moves for each of
        its members at the start of the step. They are without the `adjustment` of `wpp`.
        """
        if isinstance(self.baseline, FlowBaseline):
            raise InputError("A study from flows has no rates by birthplace. See `baseline.flows`.")
        migration = self._drawn(key, None)[0]
        return BirthplaceRates(*(migration[name] for name in _RATES))

    def _drawn(self, key: PRNGKeyArray | None, trajectory: Any) -> tuple[Paths, VitalRates]:
        """The migration and the vital rates of the projection itself, or of a replicate."""
        vital = replace(self.vital, tfr_paths=None, e0_paths=None)
        targets = {name: getattr(self.baseline, name) for name in ("net", "net_rate", "adjustment")}
        baseline = replace(self.baseline, **dict.fromkeys(targets))
        migration = migration_of(baseline, self.population, vital, self.years, key)
        migration |= {name: path for name, path in targets.items() if path is not None}
        if key is None or (self.vital.tfr_paths is None and self.vital.e0_paths is None):
            return migration, vital
        return migration, _on_trajectory(self.vital, key, trajectory)

    def _project(self, policy: Policy, migration: Paths, vital: VitalRates, throw: bool) -> Any:
        people, baseline = self.population, self.baseline
        if policy.quota is None and any(getattr(policy, name) is not None for name in _BY_STEP):
            policy = replace(policy, quota=jnp.full(vital.sex_ratio.shape, jnp.inf, people.dtype))
        paths, refused = _under_policy(policy, migration, vital)
        options = {} if policy.quota is None else policy._options()
        transfer = inputs.read_transfer(self.scenario, len(self.regions))
        size: tuple[Any, int, int] = (np.ones((), bool), len(self.years) - 1, vital.width)
        solver = (inputs.default_tolerance(None, people.dtype), self.max_steps)
        if isinstance(baseline, FlowBaseline):
            if baseline.returns is not None:
                options["exempt"] = baseline.returns
            exposure, layers = baseline.exposure, baseline.composition
            if exposure is None:
                cells = () if layers is None else layers.shape[2:]
                exposure = np.ones((len(people), *cells), people.dtype)
            reference = (exposure, np.asarray(baseline.exposure is None))
            result = run(people, paths, layers, reference, transfer, options, *size, *solver)
            if refused is not None:
                result = replace(result, rejected=result.rejected + refused)
        else:
            crude = not isinstance(baseline, RateBaseline) or baseline.crude
            rules = Rules(options, policy.exempt_returns or policy.quota is None, crude)
            result = run_by_birthplace(people, paths, None, transfer, rules, *size, False, *solver)
        if not throw:
            return result
        with naming(period=self.years[:-1]):
            steered = "net" in paths or "net_rate" in paths
            return inputs.check_converged(result, self.max_steps, steered)


@kept_program
@jax.jit
def _unless_failed(adjustment: Array, converged: Array) -> Array:
    return jnp.where(converged.all(), adjustment, jnp.nan)


@kept_program
@jax.jit
def _on_trajectory(vital: VitalRates, key: PRNGKeyArray, number: Array | None) -> VitalRates:
    if number is None:
        number = jax.random.randint(jax.random.fold_in(key, 1), (), 0, 2**30)
    tfr, e0 = (None if x is None else x[number % len(x)] for x in (vital.tfr_paths, vital.e0_paths))
    return replace(vital, tfr_paths=None, e0_paths=None).changed(tfr, e0)


def _from_abroad(policy: Policy, usual: Array, schedule: Array) -> tuple[Array, Array]:
    """The immigrants from outside the regions that a policy admits, and the number it refuses."""
    applying = usual.sum((2, 3))
    admitted = applying
    if policy.quota is not None and policy.quota.ndim == 2:
        pools = policy._options().get("pools")

        def lottery(quota: Array, applying: Array) -> Array:
            limits = Limits.build(quota, None, pools)
            places, demand = limits.spread(limits.places), limits.spread(limits.total(applying))
            full = (demand > places) | (places == 0)
            return jnp.where(full, applying * divide(jnp.where(full, places, 0), demand), applying)

        admitted = jax.vmap(lottery)(policy.quota, applying)
    if policy.admissions is not None:
        admitted = jnp.where(jnp.isfinite(policy.admissions), policy.admissions, admitted)
    # A region that has no immigrants of its own gets them at the ages of the schedule.
    ages = jnp.where(applying[..., None, None] > 0, usual, schedule)
    shares = divide(ages, ages.sum((2, 3), keepdims=True))
    if policy.mix is not None:
        mix = policy.mix.sum(1)
        free = tuple(axis for axis in (2, 3) if mix.shape[axis] == 1)
        within = shares + 1e-12
        chosen = mix * within / within.sum(free, keepdims=True)
        total = chosen.sum((2, 3), keepdims=True)
        shares = jnp.where(total > 0, divide(chosen, total), shares)
    return admitted[..., None, None] * shares, jnp.maximum(applying - admitted, 0)


def _on_all_corridors(factor: Array, other_end: int) -> Array | float:
    """A factor by corridor as one by region, if it is the same for each `other_end`."""
    if factor.ndim < 3:
        return factor
    return factor.squeeze(other_end)[..., None, None] if factor.shape[other_end] == 1 else 1.0


@kept_program
@jax.jit
def _under_policy(
    policy: Policy, migration: Paths, vital: VitalRates
) -> tuple[Paths, Array | None]:
    """All the inputs of a projection by step, and those from abroad whom the policy refuses."""
    vital = vital.changed(policy.tfr, policy.e0)
    paths = migration | {
        "survival": vital.survival(),
        "fertility": vital.fertility,
        "sex_ratio": vital.sex_ratio,
    }
    for name in ("emigration", "admission"):
        factor = getattr(policy, name)
        paths[name] = paths.get(name, jnp.ones(())) * (1 if factor is None else factor)
    if "from_abroad" not in paths:
        given = {name: getattr(policy, name) for name in _BY_STEP}
        return paths | {name: path for name, path in given.items() if path is not None}, None
    # With an outside world, policies are for those who come from there, unless they name corridors.
    for name, factor in (
        ("to_abroad", "emigration"),
        ("to_abroad_rate", "emigration"),
        ("from_abroad", "admission"),
    ):
        paths[name] = paths[name] * _on_all_corridors(
            paths[factor], 2 if factor == "emigration" else 1
        )
    stationary = paths["schedule"] * jnp.cumprod(paths["survival"], axis=-1)
    paths["from_abroad"], refused = _from_abroad(policy, paths["from_abroad"], stationary)
    if policy.quota is not None and policy.quota.ndim == 3:
        paths["quota"] = policy.quota
    return paths, refused
