"""The replicates of a labelled study."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ... import projection
from ..._batching import Devices, Progress, follows_device
from ..._errors import ConvergenceError, InputError
from ..._memory import require_room
from ..._notes import finding, routine, to_check
from ...projection import LEVELS
from .._core import Labelled
from ._label import with_blocs
from ._options import ProjectionOptions
from ._prepare import USUAL_SPREAD, Setup, as_arrays, prepare
from ._runs import FEW, Runs, Scenario
from ._sensitivity import OUTCOMES
from ._targets import share_met
from ._what_if import ROUNDING

_COMPARED = (
    "population",
    "working_age",
    "support_ratio",
    "foreign_born",
    "immigrants",
    "emigrants",
)


@dataclass(frozen=True)
class Draws:
    """How many replicates are drawn, and how. Without a number, the paths have their own."""

    replicates: int | None = None
    spread: float = USUAL_SPREAD
    seed: int = 0

    def check(self, setup: Setup, scenario: Any) -> None:
        if (self.replicates is None) != bool(setup.members):
            raise InputError("Give either `replicates`, or paths with a dimension replicate.")
        if self.replicates is None:
            return
        if self.replicates < 1 or not 0 <= self.spread < np.inf or self.seed < 0:
            raise InputError("`replicates` must be 1 or more, and `spread` and `seed` 0 or more.")
        vital = setup.study.vital
        unused = scenario == "mzero" or (scenario == "cmig" and setup.baseline == "last")
        if unused and vital.tfr_paths is None and vital.e0_paths is None:
            raise InputError(f"The replicates vary the rates, which {scenario} does not use.")
        # For each period and region: the draws, and three copies of some sixteen outcomes.
        needed = self.replicates * vital.sex_ratio.size * 8 * (4 + 3 * 16)
        require_room(f"{self.replicates:,} replicates", needed, "Ask for fewer.")


def _cases(study: projection.Study, paired: bool, member: dict[str, Any], throw: bool) -> list[Any]:
    """One replicate under the policy, after that of the status quo if it is `paired`."""
    paths = {name: member[name] for name in ("emigration", "admission", "quota") if name in member}
    walks = projection.RandomWalk(1.0).factors(member["walks"], 1) if "walks" in member else {}

    def own(policy: projection.Policy) -> projection.Policy:
        given = {name: getattr(policy, name) for name in walks}
        shocked = {k: x if given[k] is None else given[k] * x for k, x in walks.items()}
        return replace(policy, **paths, **shocked)

    study = replace(study, policy=own(study.policy), status_quo=own(study.status_quo))
    key = jax.random.wrap_key_data(member["key"], impl="threefry2x32") if "key" in member else None
    how = {"trajectory": member.get("number"), "throw": throw}
    return list(study.compare(key, **how)) if paired else [study.run(key, **how)]


def _member(study: projection.Study, paired: bool, member: dict[str, Any]) -> dict[str, Any]:
    """The totals of the last case, and after a what-if their changes from the first."""
    *earlier, found = map(_totals, _cases(study, paired, member, False))
    for baseline in earlier:
        for name in (name for name in _COMPARED if name in baseline):
            change = found[name] - baseline[name]
            found[f"{name}_change"] = jnp.where(abs(change) <= ROUNDING * baseline[name], 0, change)
        found["converged"] &= baseline["converged"]
    return found


def _totals(result: Any) -> dict[str, Any]:
    emigrants, immigrants = result.emigrants.sum((2, 3)), result.immigrants.sum((2, 3))
    found = {
        "population": result.aged(),
        "working_age": result.aged(15, 65),
        "support_ratio": result.support_ratio(),
        "emigrants": emigrants,
        "immigrants": immigrants,
        "capped": result.capped,
        "net_migration": immigrants - emigrants,
        "converged": jnp.all(result.converged),
    }
    if isinstance(result, projection.BirthplaceProjection):
        found["foreign_born"] = result.foreign_born.sum((2, 3))
        found["foreign_born_share"] = result.foreign_born_share()
    return found


def _drawn(study: projection.Study, draws: Draws) -> tuple[projection.Study, dict[str, np.ndarray]]:
    """The study with shocks of the wanted size, and what is drawn for each replicate."""
    count, random = draws.replicates or 0, np.random.default_rng(draws.seed)
    noise, members = study.baseline.noise.times(draws.spread / USUAL_SPREAD), {}
    if isinstance(noise, projection.RandomWalk):
        # NumPy draws these, so that a seed gives the walks that it gave in every release.
        shape, deviation = (
            (count, 2, *study.vital.sex_ratio.shape),
            draws.spread * study.vital.width**0.5,
        )
        noise, members["walks"] = noise.times(0), random.normal(0, deviation, shape)
    members |= {
        "key": random.integers(2**32, size=(count, 2), dtype=np.uint32),
        "number": np.arange(count),
    }
    return replace(study, baseline=replace(study.baseline, noise=noise)), members


def _what_varies(setup: Setup, draws: Draws) -> str:
    if draws.replicates is None:
        return f"The replicates differ in the given paths of {' and '.join(setup.members)}."
    migration = "the rates of migration have random shocks with a mean of 1"
    if setup.baseline == "last":
        migration = (
            "the logs of each region's rates of emigration and admission follow random walks, "
            f"whose yearly change has a standard deviation of {draws.spread}"
        )
    vital = setup.study.vital
    paths = {"fertility": vital.tfr_paths, "mortality": vital.e0_paths}
    said = f"In the replicates, {migration}."
    if given := [name for name, path in paths.items() if path is not None]:
        said += f" Each follows one of the given trajectories of {' and of '.join(given)}."
    fixed = [name for name, path in paths.items() if path is None]
    if setup.baseline != "last" and getattr(setup.study.baseline, "from_abroad", None) is not None:
        fixed.append("migration from and to abroad")
    return f"{said} What does not vary: {', '.join([*fixed, 'the population at the start'])}."


def _note_reuse(setup: Setup, count: int) -> None:
    vital = setup.study.vital
    if (
        fewest := min(
            (len(x) for x in (vital.tfr_paths, vital.e0_paths) if x is not None), default=count
        )
    ) < count:
        setup.notes.append(
            to_check(
                f"There are only {fewest} trajectories for {count} replicates, so they are used "
                "again."
            )
        )


def replicated(
    runs: Runs, draws: Draws, levels: Sequence[float] = LEVELS, **batching: Any
) -> xr.Dataset:
    """The result of `projection_ensemble`."""
    setup, paired = runs.setup, not runs.setup.plan.is_empty
    study = replace(runs.settled, policy=runs.policy)
    members, labels = dict(as_arrays(setup.members)), setup.replicates
    if draws.replicates is not None:
        (study, members), labels = _drawn(study, draws), list(range(draws.replicates))
        _note_reuse(setup, draws.replicates)
    varies = _what_varies(setup, draws)
    setup.notes.append(varies)
    if paired:
        setup.notes.append(
            "Each replicate's change is measured against a baseline with the same random draws. A "
            "relative change follows that baseline, and a number of places is the same in all."
        )
    many = projection.ensemble(
        eqx.Partial(_member, study, paired), members, levels=levels, **batching
    )

    outcomes = {name: np.asarray(x) for name, x in many.outcomes.items()}
    if not (converged := outcomes.pop("converged")).all():
        failed = int(converged.argmin())
        with setup.naming():
            # Run alone, the replicate says what is wrong with it.
            _cases(study, paired, {k: x[failed] for k, x in members.items()}, True)
        raise ConvergenceError(f"Replicate {labels[failed]} did not converge. Raise `max_steps`.")
    if capped := int(outcomes["capped"].any((1, 2)).sum()):
        share = outcomes["capped"].sum() / (outcomes["capped"] + outcomes["emigrants"]).sum()
        setup.notes.append(
            (finding if share > FEW else routine)(
                f"In {capped} of the {len(labels)} replicates, some moves ({share:.2%} of all) are "
                "not made, because the rates would take more emigrants from some group than it has "
                "members."
            )
        )
    variables = {}
    for name, values in outcomes.items():
        dims = ("year" if name.removesuffix("_change") in OUTCOMES else "year0", "region")
        if not name.endswith("_change"):
            variables[name] = (("quantile", *dims), many.quantiles[name])
        variables[f"{name}_replicates"] = (("replicate", *dims), values)
    if runs.targets is not None:
        variables["met"] = ("goal", share_met(setup.goals, setup.plan, runs.targets, outcomes))
    result = setup.dataset(
        variables, ("replicate", converged), quantile=list(levels), replicate=labels
    )
    return (with_blocs(setup, result) if paired else result).assign_attrs(varies=varies)


@follows_device
def projection_ensemble(
    demography: xr.Dataset,
    flows: Labelled | None = None,
    *,
    scenario: Scenario | None = None,
    replicates: int | None = None,
    spread: float = USUAL_SPREAD,
    seed: int = 0,
    levels: Sequence[float] = LEVELS,
    chunk_size: int | None = 1,
    devices: Devices = None,
    progress: Progress | None = None,
    **options: Unpack[ProjectionOptions],
) -> xr.Dataset:
    """Many projections at once, and the quantiles of each region's totals.

    Give `emigration`, `admission` or `quota` a dimension `replicate`, or ask for `replicates`.

    Args:
        demography: As in `project`.
        flows: As in `project`.
        scenario: As in `project`, but only one.
        replicates: Draw this many paths. Under the baselines history and wpp, the rates get shocks
            with a mean of 1, so the replicates' mean is the projection. Under last, the log of each
            region's emigration rates, and of its admission rates, is an independent random walk.
        spread: The standard deviation of that walk's change in a year. The shocks of the other
            baselines are in proportion to it, and have their fitted size at the default.
        seed: For the draws.
        levels: The probabilities of the quantiles.
        chunk_size: As in `projection.ensemble`.
        devices: As in `projection.ensemble`.
        progress: As in `projection.ensemble`.
        **options: See `ProjectionOptions`.

    Returns:
        By `quantile`: `population`, `working_age`, `support_ratio`, `emigrants`, `immigrants`,
        `capped` and `net_migration`, and with stocks `foreign_born` and `foreign_born_share`.
        By `replicate`: the same, as `population_replicates` and so on. With a what-if, these are
        of the world after the change, and `population_change_replicates` and its twins compare
        each with the same replicate of the baseline. With targets, `met` is the share of the
        replicates that meet each `goal`. The attribute `varies` says what differs between them.
    """
    setup, draws = prepare(demography, flows, options), Draws(replicates, spread, seed)
    draws.check(setup, scenario)
    batching = {"chunk_size": chunk_size, "devices": devices, "progress": progress}
    return replicated(Runs.of(setup, scenario), draws, levels, **batching)
