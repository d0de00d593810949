"""Indices of an age profile of migration."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import Numbers, as_floats, check_counts, is_traced
from .._errors import InputError
from .._numerics import divide
from ..schedules import gross_migraproduction_rate


@jax.jit
def _shape(
    rates: Array, edges: Array, total: Array, searched: Array, breadth: float
) -> dict[str, Array]:
    starts, middles = edges[:-1], (edges[:-1] + edges[1:]) / 2

    def highest(values: Array, among: Array) -> tuple[Array, Array]:
        at = jnp.argmax(jnp.where(among, values, -jnp.inf), axis=-1)
        return jnp.take_along_axis(values, at[..., None], -1)[..., 0], at

    height, peak = highest(rates, searched)
    low, high = (middles[peak][..., None] + side * (breadth + 0.5) for side in (-1, 1))
    years = jnp.maximum(jnp.minimum(edges[1:], high) - jnp.maximum(starts, low), 0)
    around = (rates * years).sum(-1)
    # The change into each age group from the one before, per year of age, at a GMR of 1.
    slopes = jnp.diff(divide(rates, total[..., None])) / jnp.diff(middles)
    (rise, up), (fall, down) = (highest(s * slopes, searched[1:] & searched[:-1]) for s in (1, -1))
    shape = {
        "peak_age": starts[peak],
        "peak_intensity": 100 * height,
        "peak_breadth": 100 * around,
        "peak_share": 100 * divide(around, total),
        "rise": jnp.where(rise > 0, 100 * rise, 0),
        "rise_age": jnp.where(rise > 0, starts[up + 1], jnp.nan),
        "fall": jnp.where(fall > 0, 100 * fall, 0),
        "fall_age": jnp.where(fall > 0, starts[down + 1], jnp.nan),
    }
    shape["asymmetry"] = divide(shape["rise"], shape["fall"], jnp.nan)
    # A jitted function would sort a plain dict by name.
    return OrderedDict((name, jnp.where(total > 0, x, jnp.nan)) for name, x in shape.items())


def age_indices(
    rates: Numbers,
    edges: Numbers,
    standard: Numbers | None = None,
    *,
    min_age: float = 5,
    max_age: float = 65,
    breadth: float = 5,
) -> dict[str, Array]:
    """The level and the shape of an age profile (Bell and others 2002; Bernard and others 2014).

    ```text
    gmr                      Σ width × rate: the gross migraproduction rate
    standardised_intensity   100 Σ rate × standard / Σ standard
    peak_age                 the start of the age group with the highest rate
    peak_intensity           100 × that rate
    peak_breadth             100 Σ rate, over the years of age within `breadth` of the peak
    peak_share               those ages' percentage of the gmr
    rise, rise_age           the steepest rise of 100 rate / gmr in a year of age, and its age
    fall, fall_age           the steepest fall, as a positive number, and its age
    asymmetry                rise / fall
    ```

    A profile without migrants has a `gmr` of 0, and NaN for its shape.

    Args:
        rates: Migrants for each person, `[..., age]`. Smooth those of a small sample first.
        edges: The start of each age group, and the end of the last.
        standard: A standard population, `[..., age]`, for the standardised intensity.
        min_age: The peak and the slopes are sought in the groups that start at this age or above.
        max_age: They are sought in the groups that start below this age.
        breadth: Years of age on each side of the peak.

    Returns:
        The indices by name, each with the leading axes of `rates`.
    """
    m, points, people = as_floats(rates=rates, edges=edges, standard=standard)
    if points.ndim != 1 or m.shape[-1:] != (len(points) - 1,):
        raise InputError(
            f"`rates` has shape {m.shape}, so `edges` needs one more than its last axis, and has "
            f"shape {points.shape}."
        )
    if not breadth >= 0:
        raise InputError(f"`breadth` must be zero or more, not {breadth}.")
    searched = (points[:-1] >= min_age) & (points[:-1] < max_age)
    if not is_traced(points):
        if not (np.diff(points) > 0).all():
            raise InputError("`edges` must increase.")
        if searched.sum() < 2:
            raise InputError(
                f"The indices need two age groups or more from {min_age} to {max_age}."
            )
    found = {"gmr": gross_migraproduction_rate(m, jnp.diff(points), throw=False)}
    if people is not None:
        if people.shape[-1:] != m.shape[-1:]:
            raise InputError(f"`standard` has shape {people.shape}, but `rates` has {m.shape}.")
        people = people if is_traced(people) else check_counts("standard", people, ["age"])
        weighted = gross_migraproduction_rate(m, people, throw=False)
        found["standardised_intensity"] = 100 * divide(weighted, people.sum(-1), jnp.nan)
    return {**found, **_shape(m, points, found["gmr"], searched, breadth)}
