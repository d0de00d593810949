"""The indices by which Bell and others (2002) compare systems of migration."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._axes import PAIR
from .._checks import Numbers, as_floats, check_counts, is_traced, require
from .._errors import InputError
from .._numerics import divide, log, off_diagonal
from .._programs import kept_program
from ..scaling import ipf
from ._inputs import as_table


def _ratio(top: Array | float, bottom: Array) -> Array:
    return divide(top, bottom, jnp.nan)


def _differences(flows: Array, count: Array) -> Array:
    """Σ |x − y| over all ordered pairs of the `count` largest along the last axis.

    In falling order the k-th is the larger in `count − k` pairs and the smaller in `k − 1`, so one
    sort replaces the table of pairs. The cells beyond `count` must be zero.
    """
    rank = jnp.arange(1, flows.shape[-1] + 1, dtype=flows.dtype)
    return 2 * ((count + 1 - 2 * rank) * -jnp.sort(-flows, axis=-1)).sum(-1)


def _variation(flows: Array, count: Array) -> Array:
    """The standard deviation over the mean, of `count` cells that hold all of the last axis."""
    shares = divide(flows, flows.sum(-1, keepdims=True))
    squared = count * (shares**2).sum(-1) - 1
    return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)


def _beyond_totals(table: Array) -> Array:
    """The share of the migrants that would have to change corridor to make the ends independent."""
    shares = divide(off_diagonal(table), off_diagonal(table).sum())
    fit = ipf(off_diagonal(jnp.ones_like(shares)), [shares.sum(1), shares.sum(0)], throw=False)
    return jnp.where(fit.converged, jnp.maximum(shares - fit.table, 0).sum(), jnp.nan)


def _connectivity(shares: Array, regions: Array, beyond: Array) -> dict[str, Array]:
    corridors, cells = regions * (regions - 1), shares.ravel()
    every = _differences(cells, corridors)
    found = {
        "connectivity": (cells > 0).sum(dtype=cells.dtype) / corridors,
        # Half the absolute differences from a table of the same total is the sum of the excesses.
        "inequality": jnp.maximum(cells - 1 / corridors, 0).sum(),
        "inequality_given_totals": beyond,
        "gini": every / (2 * (corridors - 1)),
    }
    fields = {"out": shares, "in": shares.T}
    within = {side: _differences(x, regions - 1).sum() for side, x in fields.items()}
    found |= {f"gini_{side}": _ratio(x, 2 * (regions - 2)) for side, x in within.items()}
    found |= {f"gini_share_{side}": divide(x, every) for side, x in within.items()}
    found["variation"] = _variation(cells, corridors)
    leaving, entering = ((x.sum(1) * _variation(x, regions - 1)).sum() for x in fields.values())
    found["aggregate_variation"] = leaving + entering
    return found


def _distances(shares: Array, distance: Array) -> dict[str, Array]:
    known = (shares > 0) & ~jnp.isnan(distance)
    weights, lengths = jnp.where(known, shares, 0).ravel(), jnp.where(known, distance, 0).ravel()
    order = jnp.argsort(lengths)
    through = jnp.cumsum(weights[order])
    median = lengths[order[jnp.argmax(through >= through[-1] / 2)]]
    return {
        "mean_distance": _ratio((weights * lengths).sum(), weights.sum()),
        "median_distance": jnp.where(known.any(), median, jnp.nan),
    }


def _of_one(
    table: Array, regions: Array, population: Array | None, distance: Array | None, beyond: Array
) -> dict[str, Array]:
    moves = off_diagonal(table)
    total = moves.sum()
    shares, shifted = divide(moves, total), jnp.abs(moves.sum(0) - moves.sum(1)).sum() / 2
    found = {"migrants": total}
    if population is not None:
        crude = 100 * _ratio(total, population.sum())
        found |= {"crude_intensity": crude, "courgeau_k": crude / log(regions**2)}
    of_moves = _connectivity(shares, regions, beyond)
    if distance is not None:
        of_moves = _distances(shares, distance) | of_moves
    found |= {name: jnp.where(total > 0, x, jnp.nan) for name, x in of_moves.items()}
    found["connectivity"] = of_moves["connectivity"]
    found["effectiveness"] = 100 * _ratio(shifted, total)
    if population is not None:
        weights = divide(population, population.sum())
        preference = divide(shares, weights[:, None] * weights).sum()
        found["aggregate_net_rate"] = 100 * _ratio(shifted, population.sum())
        found |= {
            "preference": preference,
            "velocity": preference * _ratio(total, population.sum()),
        }
    return OrderedDict(found)  # a jitted function would sort a plain dict by name


@kept_program
@jax.jit
def _each_beyond_totals(tables: Array) -> Array:
    # One table at a time, so that the scaling runs only the steps that each needs.
    return jax.lax.map(_beyond_totals, tables)


_of_each = jax.jit(jax.vmap(_of_one))


def migration_indices(
    table: Numbers,
    population: Numbers | None = None,
    distance: Numbers | None = None,
    *,
    regions: Numbers | None = None,
) -> dict[str, Array]:
    """Indices of intensity, distance, connectivity and impact (Bell and others 2002).

    With `M` migrants among `n` regions, `c = n (n − 1)` corridors, and `P` persons:

    ```text
    crude_intensity           100 M / P
    courgeau_k                crude_intensity / log n²                       Courgeau (1973)
    mean_distance             over the migrants; median_distance is the middle migrant's
    connectivity              the share of the corridors that anybody uses
    inequality                Σ |flow − M / c| / 2M
    inequality_given_totals   the same, from the independent table with the same totals
    gini                      Σ |x − y| / 2M (c − 1), over all pairs of corridors
    gini_out, gini_in         Σ |x − y| / 2M (n − 2), over the pairs with one origin, or destination
    gini_share_out, _in       those pairs' share of the sum in gini      Plane and Mulligan (1997)
    variation                 the flows' standard deviation over their mean
    aggregate_variation       that of each origin plus that of each destination, weighted by their
                              migrants                                   Rogers and Sweeney (1998)
    effectiveness             100 Σ |net migration| / 2M
    aggregate_net_rate        100 Σ |net migration| / 2P
    preference                Σ flow[i, j] / (M p[i] p[j]), where p is a region's share of P
    velocity                  preference × M / P
    ```

    The diagonal is left out. An index that is not defined, as without migrants, is NaN. The decay
    of flows with distance is a fit: see `jaxmig.tables.migration_indices`.

    Args:
        table: Flows, `[..., origin, destination]`.
        population: Persons at risk, `[..., region]`. The indices with `P` need it.
        distance: `[..., origin, destination]`. Corridors with NaN are left out of the distances.
        regions: `n`, `[...]`, if some rows and columns are empty because they are no regions.

    Returns:
        The indices by name, each with the leading axes of `table`.
    """
    flows, people, lengths, count = as_floats(
        table=as_table(table, square=True),
        population=population,
        distance=distance,
        regions=regions,
    )
    *batch, size, _ = flows.shape
    if size < 2:
        raise InputError("The indices need a table of two regions or more.")

    def each(name: str, array: Array | None, *axes: int) -> Array | None:
        if array is None:
            return None
        try:
            whole = jnp.broadcast_to(array, (*batch, *axes))
        except ValueError:
            whole = None
        if whole is None or array.shape[array.ndim - len(axes) :] != axes:
            raise InputError(f"`{name}` has shape {array.shape}, but `table` has {flows.shape}.")
        return whole.reshape(-1, *axes)

    count = jnp.full((), size, flows.dtype) if count is None else count
    arrays = (
        each("table", flows, size, size),
        each("regions", count),
        each("population", people, size),
        each("distance", lengths, size, size),
    )
    if not is_traced(arrays):
        moves = np.asarray(off_diagonal(flows))
        active = moves.any(-1) | moves.any(-2)
        fits = (count >= active.sum(-1)) & (count <= size)
        require(
            None,
            fits,
            lambda x: x,
            "`regions` must count every region that has migrants, and no more than the table has",
        )
        if people is not None:
            check_counts("population", people, ["region"])
            message = "`population` must be above zero in a region with migrants"
            require(None, np.where(active, people, 1), lambda x: x > 0, message, ["region"])
        if lengths is not None:
            message = "`distance` must be finite and not negative, or NaN where it is unknown"
            used = np.where(moves > 0, lengths, 0)
            require(None, used, lambda x: ~((x < 0) | (x == np.inf)), message, PAIR)
    found = _of_each(*arrays, _each_beyond_totals(arrays[0]))
    return {name: values.reshape(batch) for name, values in found.items()}
