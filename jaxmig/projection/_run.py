"""The loop over periods."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._errors import InputError
from .._numerics import matmul, off_diagonal
from ._fixed_point import as_solution, solve
from ._period import Period, Persons
from ._result import Projection
from ._transfer import Transfer

AXES = {
    "survival": ("region", "sex", "age"),
    "fertility": ("region", "age"),
    "sex_ratio": ("region",),
    "profile": ("region", "sex", "age"),
    "flows": ("origin", "destination"),
    "emigration": ("origin", "destination"),
    "admission": ("origin", "destination"),
    "quota": ("destination",),
}
"""The inputs that may change over time, with their axes in one period."""


# The backward pass recomputes this much, and so keeps nothing but each period's populations.
@partial(eqx.filter_checkpoint, prevent_cse=False)
def _account(period: Period, end: Persons, tol: float, max_steps: int) -> tuple[Any, ...]:
    end = as_solution(period, end, tol=tol, max_steps=max_steps)
    moves, both = period.moves(end), period.start + end
    flows = moves.granted[:, None] * moves.flows
    by_age = {
        "population": end,
        "births": period.births(end),
        "deaths": period.deaths(end),
        "emigrants": moves.leaving * both,
        "immigrants": matmul(moves.per_move * both, moves.flows),
        "person_years": period.person_years(end),
    }
    return end, {
        **{name: jnp.moveaxis(x, -1, 0) for name, x in by_age.items()},
        "flows": flows,
        "capped": moves.capped,
        "shifted": moves.shifted,
        "rejected": moves.rejected,
        "converged": moves.allocated & jnp.all(flows >= 0),
    }


def _arrange(name: str, path: Array, population: Array) -> Array:
    """An input with a period axis first, and region last."""
    path = path.astype(population.dtype)
    path = path.reshape((1,) * (len(AXES[name]) + 1 - path.ndim) + path.shape)
    regions, *cells = population.shape
    if name == "flows":
        return off_diagonal(jnp.broadcast_to(path, (len(path), regions, regions)))
    if name == "quota":
        return jnp.broadcast_to(path, (len(path),) + (regions,) * (path.ndim - 1))
    if name == "survival":
        path = jnp.broadcast_to(path, (*path.shape[:2], *cells))
    return jnp.moveaxis(path, 1, -1) if AXES[name][0] == "region" else path


@eqx.filter_jit
def run(
    population: Float[Array, "region sex age"],
    inputs: dict[str, Array],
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
    paths = {name: _arrange(name, path, population) for name, path in inputs.items()}
    constant: dict[str, Any] = {"quota": None}
    constant |= {name: path[0] for name, path in paths.items() if len(path) == 1}
    changing = {name: path for name, path in paths.items() if len(path) > 1}

    def step(state: tuple[Array, ...], now: dict[str, Array]) -> tuple[Any, dict[str, Array]]:
        start, exposure, is_reference = state
        period = Period(
            start=start,
            exposure=exposure,
            is_reference=is_reference,
            transfer=transfer,
            quota_options=quota_options,
            width=width,
            **(constant | now),
        )
        end, converged, steps = solve(period, tol, max_steps)
        end, results = _account(period, end, tol, max_steps)
        results |= {"converged": results["converged"] & converged & valid, "steps": steps}
        exposure = jnp.where(is_reference, period.person_years(end).sum((0, 1)), exposure)
        return (end, exposure, jnp.zeros_like(is_reference)), results

    first = (jnp.moveaxis(population, 0, -1), *reference)
    _, results = jax.lax.scan(step, first, changing, length=periods)
    results["population"] = jnp.concatenate([population[None], results["population"]])
    return Projection(**results, width=width)
