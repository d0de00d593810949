"""The loop over periods."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._errors import InputError
from .._numerics import divide
from .._programs import kept_program
from ._controls import relative, steer
from ._fixed_point import as_solution, solve
from ._inputs import arrange, wanted_net
from ._intake import has_mix, intake_of, limited_moves, recruit, with_every_origin
from ._period import Outside, Period, Persons, carried, joined
from ._result import Projection
from ._transfer import Transfer


# The backward pass recomputes this much, and so keeps nothing but each period's populations.
@partial(eqx.filter_checkpoint, prevent_cse=False)
def _account(period: Period, end: Persons, tol: float, max_steps: int) -> tuple[Any, ...]:
    end = as_solution(period, end, tol=tol, max_steps=max_steps)
    moves, both = period.moves(end), period.start + end
    flows = moves.granted[..., None] * moves.flows
    by_age = {
        "population": end,
        "births": period.births(end),
        "deaths": period.deaths(end, period.births(end)),
        "emigrants": moves.leaving * both,
        "immigrants": carried(moves.per_move * both, moves.flows),
        "person_years": period.person_years(end),
    }
    table, extra = joined(flows, 2), {}
    admitted = table * (1 - moves.exempt)
    if (recruits := period.recruits) is not None:
        by_age["emigrants"] += recruits.sum(3)
        by_age["immigrants"] += recruits.sum(2)
        table, admitted = table + joined(recruits, 2), admitted + joined(recruits, 2)
        if flows.ndim > 2:
            flows += recruits.sum([x for x in (0, 1) if flows.shape[x] == 1], keepdims=True)
    if period.outside is not None:
        by_age["immigrants"] += period.outside.immigrants
        extra["from_abroad"] = period.outside.immigrants.sum((0, 1))
        extra["to_abroad"] = (moves.to_abroad * both).sum((0, 1))
    if "exempt" in period.quota_options:
        extra["admitted"] = admitted
    # A `Transfer` is as sound as its constants, which spares a look at every corridor.
    signs = jax.tree.leaves(period.transfer) if isinstance(period.transfer, Transfer) else [flows]
    return end, {
        **{name: jnp.moveaxis(x, -1, 0) for name, x in by_age.items()},
        **extra,
        "flows": table,
        "layers": None if flows.ndim == 2 else flows.transpose(2, 3, 0, 1),
        "capped": moves.capped,
        "shifted": moves.shifted,
        "rejected": moves.rejected,
        "turned_away": None if period.quota is None else moves.turned_away,
        "converged": moves.allocated & jnp.array([jnp.all(x >= 0) for x in signs]).all(),
    }


def _steered(period: Period, net: Array) -> tuple[Period, Array]:
    """The period with a fixed table that has this net migration, and whether one was found."""
    closed = period.without_migration()
    asked = period.asked(closed * jnp.maximum(1 + divide(net, closed.sum((0, 1))), 0.5))
    attraction, found = steer(joined(asked, 2), net)
    fixed = Transfer(reference=1.0)
    return replace(period, flows=asked * relative(attraction), transfer=fixed), found


def _with_mix(period: Period, mix: Array) -> Period:
    """The period in which recruits with this mix take the place of the usual admissions."""
    assert period.quota is not None
    recruited = limited_moves(period.start.shape[-1], period.quota_options) & has_mix(mix)
    if period.quota.ndim == 2:
        recruited &= ~jnp.isfinite(period.quota)
    period = replace(period, recruited=recruited)
    closed = period.without_migration()
    moves, leavers = period.moves(closed), period.profile * period.start
    places = with_every_origin(joined(period.asked(closed), 2)) * recruited
    seed = divide(leavers, leavers.sum((0, 1)))[..., None] * places
    return replace(period, recruits=recruit(moves.replaced, mix, seed, period.spare(moves)))


def _outside(now: dict[str, Array]) -> Outside | None:
    if "from_abroad" not in now:
        return None
    return Outside(now["from_abroad"], now["to_abroad"], now["to_abroad_rate"])


def _shares(composition: Array) -> Array:
    """Each layer's share of each corridor. An unused corridor has its origin's shares."""
    layers = composition.transpose(2, 3, 0, 1)
    by_origin = layers.sum(-1, keepdims=True)
    by_origin = jnp.where(joined(by_origin, 2) > 0, by_origin, 1)
    layers = jnp.where(joined(layers, 2) > 0, layers, by_origin)
    return layers / joined(layers, 2)


@kept_program
@eqx.filter_jit
def run(
    population: Float[Array, "region sex age"],
    inputs: dict[str, Array],
    composition: Array | None,
    reference: tuple[Any, Any],
    transfer: Transfer | Callable[[Array, Array], Array],
    quota_options: dict[str, Any],
    valid: Array,
    periods: int,
    width: int,
    tol: float,
    max_steps: int,
) -> Projection:
    """Project checked inputs. `reference` is the first period's `exposure` and `is_reference`."""
    if isinstance(transfer, Transfer):
        transfer = jax.tree.map(lambda x: x.astype(population.dtype), transfer)
    else:
        # Values that the function closes over become inputs, which the implicit rule can follow.
        table = jnp.ones((len(population),) * 2, population.dtype)
        transfer = eqx.filter_closure_convert(transfer, table, table)
        if jnp.shape(jax.eval_shape(lambda: transfer(table, table))) != table.shape:
            raise InputError("A transfer function must return a table, [origin, destination].")
    constant, changing = arrange(inputs, population)
    shares = 1 if composition is None else _shares(composition)

    def step(state: tuple[Array, ...], now: dict[str, Array]) -> tuple[Any, dict[str, Array]]:
        (start, drift, exposure, is_reference), now = state, constant | now
        given = period = Period(
            start=start,
            profile=now["schedule"],
            flows=now["flows"] * now.get("adjustment", 1) * shares,
            exposure=exposure,
            is_reference=is_reference,
            quota=now.get("quota"),
            quota_options=quota_options,
            transfer=transfer,
            width=width,
            intake=intake_of(now),
            outside=_outside(now),
            **{
                k: now[k] for k in ("survival", "fertility", "sex_ratio", "emigration", "admission")
            },
        )
        net, found = wanted_net(now, start, width), valid
        if net is not None:
            period, steered = _steered(period, net)
            found = found & steered
        if "mix" in now:
            period = _with_mix(period, now["mix"])
        end, drift, converged, steps = solve(period, drift, tol, max_steps)
        end, results = _account(period, end, tol, max_steps)
        results |= {"converged": results["converged"] & converged & found, "steps": steps}
        if net is not None:
            made, asked = joined(period.flows, 2), joined(given.asked(end), 2)
            results["adjustment"] = divide(made, asked, 1.0) * now.get("adjustment", 1)
        exposure = jnp.where(is_reference, period.total(period.person_years(end)), exposure)
        return (end, drift, exposure, jnp.zeros_like(is_reference)), results

    exposure, is_reference = reference
    start = jnp.moveaxis(population, 0, -1)
    first = (start, jnp.zeros_like(start), jnp.moveaxis(exposure, 0, -1), is_reference)
    _, results = jax.lax.scan(step, first, changing, length=periods)
    results["population"] = jnp.concatenate([population[None], results["population"]])
    return Projection(**results, width=width)
