"""Net migration as the change in a population that births and deaths do not explain."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import Numbers, as_floats, check_option, is_traced, require
from .._errors import InputError
from .._numerics import divide

RESIDUAL_METHODS = ("vital", "forward", "reverse", "average", "cohort", "time")
_MOTHERS = (15, 45)  # the ages, at the end, of the women who move with the youngest children


def cohorts(start: Array, newborn: Array) -> Array:
    """Those of each age at the start, by their age at the end, after the `newborn` groups."""
    open_from = start.shape[-1] - newborn.shape[-1] - 1
    oldest = start[..., open_from:].sum(-1, keepdims=True)
    return jnp.concatenate([newborn, start[..., :open_from], oldest], axis=-1)


def _by_age_at_move(net: Array, survival: Array) -> Array:
    """Each cohort's moves, half in each of the two age groups that it passes through."""
    half = net / (2 * jnp.sqrt(jnp.where(survival == 0, 1, survival)))
    younger = jnp.concatenate([half[..., 1:], jnp.zeros_like(half[..., :1])], axis=-1)
    return (half + younger).at[..., 0].add(half[..., 0])


def _at_both_ends(net: Array, survival: Array) -> Array:
    """Solves `net(x) = (m(x) + S(x) m(x − 1)) / 2`; the open group also survives into itself."""

    def upwards(below: Array, cohort: tuple[Array, Array]) -> tuple[Array, Array]:
        moves = 2 * cohort[0] - cohort[1] * below
        return moves, moves

    by_age = (jnp.moveaxis(net, -1, 0), jnp.moveaxis(survival.at[..., 0].set(0), -1, 0))
    _, moves = jax.lax.scan(upwards, jnp.zeros_like(net[..., 0]), by_age)
    return jnp.moveaxis(moves, 0, -1).at[..., -1].divide(1 + survival[..., -1])


def _children(net: Array, end: Array, steps: int, width: int) -> Array:
    """Children move as their mothers do, for the part of the period in which they are alive."""
    found = []
    for group in range(steps):
        ages = slice(*(age // width + group for age in _MOTHERS))
        rate = divide(net[..., :1, ages].sum(-1), end[..., :1, ages].sum(-1))
        found.append((group + 0.5) / steps * end[..., group] * rate)
    return jnp.stack(found, axis=-1)


@partial(jax.jit, static_argnames=("method", "steps", "width", "mothers", "nation"))
def _by_survival(
    start: Array,
    end: Array,
    births: Array | None,
    survival: Array | None,
    method: str,
    steps: int,
    width: int,
    mothers: bool,
    nation: int | None,
) -> Array:
    born = jnp.zeros_like(start[..., :steps]) if births is None else births
    before = cohorts(start, jnp.broadcast_to(born, start[..., :steps].shape))
    if survival is None:
        after, whole = (x.sum(0) if nation is None else x[nation] for x in (end, before))
        survival = divide(after, whole, 1.0)
    survival = jnp.broadcast_to(survival, end.shape)
    if births is None:
        survival = survival.at[..., :steps].set(1)
    forward = end - survival * before
    net = forward
    if method in ("reverse", "average"):
        net = divide(forward, survival)
        net = net if method == "reverse" else (forward + net) / 2
    if method not in ("forward", "time"):
        # Where nobody survives, nothing tells how many moved.
        unknown = (survival == 0) & (forward != 0)
        net = jnp.where(unknown, jnp.nan, net)
    if births is None:
        net = net.at[..., :steps].set(_children(net, end, steps, width) if mothers else jnp.nan)
    if method == "cohort":
        return _by_age_at_move(net, survival)
    return _at_both_ends(net, survival) if method == "time" else net


def _known(name: str, array: Array | None, axes: tuple[str, ...]) -> None:
    if array is not None and not is_traced(array):
        message = f"`{name}` must be finite and not negative, or NaN where it is unknown"
        require(None, array, lambda x: ~((x < 0) | (x == np.inf)), message, axes)


def _check_fits(name: str, array: Array | None, shape: tuple[int, ...]) -> None:
    own = () if array is None else array.shape
    if len(own) > len(shape) or any(
        a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)
    ):
        raise InputError(f"`{name}` has shape {own}, but must broadcast to {shape}.")


def residual_migration(
    start: Numbers,
    end: Numbers,
    *,
    method: str = "forward",
    survival: Numbers | str | None = None,
    births: Numbers | None = None,
    deaths: Numbers | None = None,
    steps: int = 1,
    width: int = 5,
    mothers: bool = False,
    nation: int | None = None,
) -> Float[Array, "..."]:
    """Net migration between two counts of a population (United Nations 1970, Manual VI).

    With `P` a cohort's size at the start, or its births, and `S` the share of it that survives:

    ```text
    vital      end − start − births + deaths
    forward    N = end − S P                     migrants who are alive at the end
    reverse    N / S                             with those who died after moving
    average    (N + N / S) / 2
    cohort     N / √S, half to each of the two age groups that the cohort passes through
    time       m, where N(x) = (m(x) + S(x) m(x − 1)) / 2: half move at each end of the period
    ```

    Every error in the inputs counts as migration. A NaN gives NaN in the cells that depend on it.

    Args:
        start: Persons, `[..., age]`, in groups of `width` years from 0, of which the last is open.
            For "vital", any shape.
        end: The same, at the end of the period.
        method: One of the six above. The last two give the age at the move, and need `steps=1`.
            The others give the age at the end.
        survival: Ratios by age at the end, as from `multistate.survival_ratios`. The first `steps`
            are those of the period's births, and the last is that of all who end in the open
            group. With "census", the first axis holds regions that make up a closed population,
            and the ratios are those of its cohorts.
        births: For "vital", like `start`. Otherwise `[..., steps]`, the latest births first; with
            `steps=1` that axis may be left out. Without births the children's migration is NaN.
        deaths: For "vital" only.
        steps: The length of the period, in age groups: 2 for ten years and five-year groups.
        width: Years in an age group. It matters only for `mothers`.
        mothers: Without births, let children move as the women of their mothers' ages do (United
            Nations 1992). The arrays are then `[..., sex, age]`, with the women first.
        nation: For "census", the position of one region whose ratios serve for all.

    Returns:
        Net migrants, in the shape of `start`.
    """
    check_option("method", method, RESIDUAL_METHODS)
    census = isinstance(survival, str)
    if census:
        check_option("survival", survival, ("census",))
    first, last, born, died, ratios = as_floats(
        start=start, end=end, births=births, deaths=deaths, survival=None if census else survival
    )
    if first.shape != last.shape:
        raise InputError(f"`start` has shape {first.shape}, but `end` has {last.shape}.")
    named = {"start": first, "end": last, "births": born, "deaths": died, "survival": ratios}
    for name, array in named.items():
        _known(name, array, () if method == "vital" or name == "births" else ("age",))
    if nation is not None and not (census and first.ndim > 1 and 0 <= nation < len(first)):
        raise InputError('`nation` must be a position on the first axis, with survival="census".')
    if method == "vital":
        if born is None or died is None or survival is not None:
            raise InputError("The method vital needs `births` and `deaths`, and no `survival`.")
        for name in ("births", "deaths"):
            _check_fits(name, named[name], first.shape)
        return last - first - born + died

    if survival is None or died is not None:
        raise InputError(f"The method {method} needs `survival`, and no `deaths`.")
    groups = first.shape[-1] if first.ndim else 0
    if not 1 <= steps < groups:
        raise InputError(
            f"`steps` is {steps}, but must be from 1 to one less than the {groups} age groups."
        )
    if steps > 1 and method in ("cohort", "time"):
        raise InputError(f"The method {method} needs a period as long as an age group is wide.")
    if census and (first.ndim < 2 or len(first) < 2):
        raise InputError("Census survival ratios need two regions or more, on the first axis.")
    if mothers and (born is not None or first.ndim < 2 or width < 1 or _MOTHERS[0] % width):
        raise InputError(
            "`mothers` needs [..., sex, age] in groups of 1 or 5 years, and no births."
        )
    if mothers and (groups < _MOTHERS[1] // width + steps or steps * width > _MOTHERS[0]):
        raise InputError(
            "To move with their mothers, children need a period of 15 years or less, and closed "
            f"age groups up to {_MOTHERS[1] + (steps - 1) * width}. Give the births."
        )
    if born is not None and steps == 1 and born.ndim < first.ndim:
        born = born[..., None]
    _check_fits("births", born, (*first.shape[:-1], steps))
    if born is not None and born.shape[-1:] != (steps,):
        raise InputError(f"`births` needs a last axis of {steps}: one for each group of children.")
    _check_fits("survival", ratios, first.shape)
    return _by_survival(first, last, born, ratios, method, steps, width, mothers, nation)
