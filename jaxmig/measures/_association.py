"""How origin and destination depend on each other: odds ratios and log-linear components."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._axes import PAIR
from .._checks import (
    Numbers,
    as_floats,
    check_counts,
    check_option,
    check_shape,
    is_traced,
    require,
)
from .._errors import InputError
from .._numerics import divide, log
from ._inputs import as_table


class Components(eqx.Module):
    """The terms of a saturated model. Their sum is the log of a table, or their product the table.

    Attributes:
        overall: The level of migration.
        origin: The main effect of each origin.
        destination: The main effect of each destination.
        interaction: What the other three leave.
    """

    overall: Float[Array, "..."]
    origin: Float[Array, "... origin"]
    destination: Float[Array, "... destination"]
    interaction: Float[Array, "... origin destination"]


def _cell(reference: int | tuple[int, int], table: Array) -> tuple[int, int]:
    row, column = reference if isinstance(reference, tuple | list) else (reference, reference)
    rows, columns = table.shape[-2:]
    if not (-rows <= row < rows and -columns <= column < columns):
        raise InputError(f"Position {reference} lies outside a table of {rows} by {columns}.")
    return int(row) % rows, int(column) % columns


def _require_positive(table: Array, needed: np.ndarray, message: str) -> None:
    if not is_traced(table):
        require(None, table, lambda x: (x > 0) | ~needed, message, PAIR)


def _cross(table: Array, row: int, column: int) -> np.ndarray:
    rows, columns = np.indices(table.shape[-2:])
    return (rows == row) | (columns == column)


@jax.jit
def _cross_product(a: Array, b: Array, c: Array, d: Array) -> Array:
    """`a d / (b c)`: inf or NaN where the bottom is zero, and finite derivatives everywhere."""
    undefined = jnp.where((a > 0) & (d > 0), jnp.inf, jnp.nan)
    return jnp.where((b == 0) | (c == 0), undefined, divide(a, b) * divide(d, c))


def odds_ratios(
    table: Numbers, *, reference: int | tuple[int, int] = -1
) -> Float[Array, "... origin destination"]:
    """Nominal odds ratios `n[i, j] n[I, J] / (n[i, J] n[I, j])` (Willekens 2022, equation 2.41).

    A ratio is `inf` if only its bottom is zero, and NaN if its top is zero too.

    Args:
        table: Counts.
        reference: The reference cell `(I, J)`, or one position for both. Default: the last.
    """
    n = as_table(table)
    i, j = _cell(reference, n)
    return _cross_product(n, n[..., :, j, None], n[..., i, None, :], n[..., i, j, None, None])


def local_odds_ratios(table: Numbers) -> Float[Array, "... origin_pair destination_pair"]:
    """`n[i, j] n[i+1, j+1] / (n[i, j+1] n[i+1, j])` (Willekens 2022, equation 2.42).

    The result has one row and one column less than the table. Zeros act as in `odds_ratios`.
    """
    n = as_table(table)
    return _cross_product(n[..., :-1, :-1], n[..., :-1, 1:], n[..., 1:, :-1], n[..., 1:, 1:])


@partial(jax.jit, static_argnames=("coding", "cell", "logs"))
def _components(table: Array, coding: str, cell: tuple[int, int], logs: bool) -> Components:
    if coding == "total":
        total, rows, columns = table.sum((-2, -1)), table.sum(-1), table.sum(-2)
        origin, destination = divide(rows, total[..., None]), divide(columns, total[..., None])
        interaction = divide(table, rows[..., None] * destination[..., None, :])
        parts = Components(total, origin, destination, interaction)
        return jax.tree.map(log, parts) if logs else parts
    x = log(table)
    if coding == "effect":
        overall, rows, columns = x.mean((-2, -1)), x.mean(-1), x.mean(-2)
    else:
        overall, rows, columns = x[..., cell[0], cell[1]], x[..., :, cell[1]], x[..., cell[0], :]
    origin, destination = rows - overall[..., None], columns - overall[..., None]
    parts = Components(
        overall, origin, destination, x - rows[..., None] - destination[..., None, :]
    )
    return parts if logs else jax.tree.map(jnp.exp, parts)


def _decompose(
    table: Numbers, coding: str, reference: int | tuple[int, int], logs: bool
) -> Components:
    check_option("coding", coding, ("effect", "treatment", "total"))
    counts = as_table(table)
    cell = _cell(reference, counts)
    if coding != "total":
        needed = np.array(True) if coding == "effect" else _cross(counts, *cell)
        where = "every cell" if coding == "effect" else "the reference row and column"
        message = f'The {coding} coding needs {where} above zero (coding="total" does not)'
        _require_positive(counts, needed, message)
    return _components(counts, coding, cell, logs)


def log_linear(
    table: Numbers, *, coding: str = "effect", reference: int | tuple[int, int] = -1
) -> Components:
    """`log n[i, j] = u + u_O[i] + u_D[j] + u_OD[i, j]` (Willekens 2022, equation 2.45).

    Args:
        table: Counts.
        coding: What the terms are measured from.
            `"effect"`: the mean, so that each set of terms sums to zero.
            `"treatment"`: the reference cell, whose terms are zero.
            `"total"`: the total, so that the main effects are log shares and the interaction is
            the log ratio to independence. This coding alone allows zeros anywhere.
        reference: The treatment coding's cell, or one position for both axes. Default: the last.
    """
    return _decompose(table, coding, reference, logs=True)


def multiplicative_components(
    table: Numbers, *, coding: str = "effect", reference: int | tuple[int, int] = -1
) -> Components:
    """`n[i, j] = w w_O[i] w_D[j] w_OD[i, j]`: the exponentials of the terms of `log_linear`."""
    return _decompose(table, coding, reference, logs=False)


def predict_from_survey(
    past: Numbers,
    arrivals: Numbers,
    departures: Numbers,
    *,
    region: int,
    origin_odds: Numbers = 1.0,
    destination_odds: Numbers = 1.0,
) -> Float[Array, "origin destination"]:
    """A whole table from a survey in one region and a past table (Willekens 2008, section 6.5.2).

    The survey in region `r` gives the main effects and the past table `m` the odds ratios:
    `n[i, j] = m[i, j] (n[i, r] / m[i, r]) (n[r, j] / m[r, j]) / (n[r, r] / m[r, r])`.

    Args:
        past: The past table, stayers included.
        arrivals: The surveyed region's column: its residents by origin, stayers included.
        departures: Its row: its former residents by destination, stayers included.
        region: The position of the surveyed region.
        origin_odds: Judgemental factors on the odds of coming from each origin; 1.2 is 20% higher.
        destination_odds: The same for the odds of choosing each destination.
    """
    m, column, row, by_origin, by_destination = as_floats(
        past=past,
        arrivals=arrivals,
        departures=departures,
        origin_odds=origin_odds,
        destination_odds=destination_odds,
    )
    check_shape("past", m, origin=None, destination=None)
    m = as_table(m, "past", square=True)
    r, _ = _cell(region, m)
    for name, vector, axis in (
        ("arrivals", column, "origin"),
        ("departures", row, "destination"),
        ("origin_odds", by_origin, "origin"),
        ("destination_odds", by_destination, "destination"),
    ):
        if vector.ndim or not name.endswith("odds"):
            check_shape(name, vector, **{axis: len(m)})
        if not is_traced(vector):
            check_counts(name, vector, (axis,))
    message = "`past` must be above zero in the surveyed region's row and column"
    _require_positive(m, _cross(m, r, r), message)
    if not is_traced(column, row):
        first, second = np.asarray(column)[r], np.asarray(row)[r]
        if first == 0 or not np.isclose(first, second, rtol=1e-6, atol=0):
            raise InputError(
                f"`arrivals` has {first:,.10g} stayers in the surveyed region and `departures` has "
                f"{second:,.10g}; they must be the same and above zero."
            )
    return _from_survey(m, column, row, by_origin, by_destination, r)


@jax.jit
def _from_survey(
    m: Array, column: Array, row: Array, by_origin: Array, by_destination: Array, r: int
) -> Array:
    rows, columns = by_origin * column / m[:, r], by_destination * row / m[r]
    return m * rows[:, None] * columns * (m[r, r] / row[r])
