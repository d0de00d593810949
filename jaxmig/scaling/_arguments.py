"""How the margins that a user gives lie on the table."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import as_flag, as_real, broadcasts, check_shape, is_sparse, is_traced
from .._errors import InputError, worded
from .._numerics import divide
from .._programs import on_one_cpu
from ._problem import Axes, PerMargin
from ._slices import is_large


def default_tolerance(dtype: jnp.dtype, terms: int) -> float:
    """A 500th of a person in the world's population, or the rounding error of a sum if larger."""
    return max(2e-13, float(jnp.finfo(dtype).eps) * (4 + math.sqrt(terms)))


def read_tolerance(tol: float | None, dtype: jnp.dtype, terms: int) -> Any:
    """The `tol` argument as an array, for margins that each sum this many cells."""
    if tol is None:
        tol = default_tolerance(dtype, terms)
    if as_real("tol", tol).ndim or not (is_traced(tol) or 0 < tol < 1):
        raise InputError(
            f"`tol` is {tol}, but must lie between 0 and 1: it is a share of a margin."
        )
    return tol if is_traced(tol) else np.asarray(tol, dtype)


def read_steps(max_steps: Any) -> Any:
    """The `max_steps` argument, as an array, so that another value needs no other program."""
    steps = as_real("max_steps", max_steps)
    if steps.ndim or not (is_traced(steps) or steps >= 0):
        raise InputError(f"`max_steps` is {max_steps}, but must be one number, zero or more.")
    return steps if is_traced(steps) else np.int32(min(float(steps), 2**31 - 1))


def without_repeats(seed: Any) -> Any:
    """A large known seed, cut to size 1 along the axes on which it only repeats itself."""
    known = type(seed) is np.ndarray or (isinstance(seed, jax.Array) and on_one_cpu(seed))
    if not known or seed.ndim <= 2 or not is_large(seed.shape):
        return seed
    least = np.asarray(seed)
    for axis in range(seed.ndim):
        first, last = (least[(slice(None),) * axis + (end,)] for end in (np.s_[:1], np.s_[-1:]))
        if least.shape[axis] > 1 and (first == last).all() and (least == first).all():
            least = first
    return seed if least.shape == seed.shape else least


def axis_names(ndim: int) -> tuple[str, ...]:
    """What errors call the axes of a table."""
    return (
        ("row", "column") if ndim == 2 else tuple(worded(f"axis {i} position") for i in range(ndim))
    )


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    names: tuple[str, ...]
    axes: Axes
    at_most: tuple[bool, ...]

    @property
    def rising(self) -> Axes:
        return tuple(tuple(sorted(axes)) for axes in self.axes)

    @property
    def margin_shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(self.shape[axis] for axis in kept) for kept in self.axes)

    def inward(self, margins: PerMargin) -> PerMargin:
        """The margins with their axes in the table's order."""
        pairs = zip(margins, self.axes, strict=False)
        return tuple(margin.transpose(np.argsort(axes).tolist()) for margin, axes in pairs)

    def outward(self, margins: PerMargin) -> PerMargin:
        pairs = zip(margins, self.axes, strict=False)
        return tuple(m.transpose([sorted(axes).index(a) for a in axes]) for m, axes in pairs)

    def rescaled(self, margins: PerMargin) -> PerMargin:
        """The margins, with each equality scaled to the total of the first."""
        exact = [i for i, bound in enumerate(self.at_most) if not bound]
        return tuple(
            margin * divide(margins[exact[0]].sum(), margin.sum()) if i in exact[1:] else margin
            for i, margin in enumerate(margins)
        )


def read_axes(axes: Sequence[int | Sequence[int]] | None, ndim: int) -> Axes:
    """The `axes` argument as tuples of distinct axes, counted from the front."""
    if axes is None:
        return tuple((axis,) for axis in range(ndim))
    if isinstance(axes, int):
        raise InputError(f"`axes` must be a list with an entry for each margin, such as [{axes}].")
    result = []
    for i, given in enumerate(axes):
        kept = np.atleast_1d(as_real(f"axes[{i}]", given)).tolist()
        known = all(type(axis) is int and -ndim <= axis < ndim for axis in kept)
        if not known or len({axis % ndim for axis in kept}) < len(kept):
            raise InputError(
                f"`axes[{i}]` is {given}, but must be distinct axes of a table with {ndim} axes."
            )
        result.append(tuple(axis % ndim for axis in kept))
    return tuple(result)


def read_layout(
    shape: tuple[int, ...],
    margins: Mapping[str, Array],
    axes: Sequence[int | Sequence[int]] | None,
    at_most: bool | Sequence[bool],
) -> Layout:
    if not shape or 0 in shape:
        raise InputError(f"The table has shape {shape}; it needs at least one axis and one cell.")
    kept = read_axes(axes, len(shape))
    if len(kept) != len(margins) or not kept:
        raise InputError(
            f"`margins` has {len(margins)} arrays, but there are {len(kept)} "
            + ("axes in the table. Say which is which with `axes`." if axes is None else "`axes`.")
        )
    each = isinstance(at_most, list | tuple) or getattr(at_most, "ndim", 0) == 1
    remedy = "Give one for each margin. In a margin of bounds, `inf` leaves an entry free."
    flags: Any = at_most if each and not is_sparse(at_most) else [at_most] * len(kept)
    bounds = tuple(as_flag("at_most", flag, remedy) for flag in flags)
    if len(bounds) != len(kept):
        raise InputError(f"`at_most` has {len(bounds)} entries for {len(kept)} margins.")
    words = axis_names(len(shape))
    sizes = {
        axis: size
        for margin, on in reversed([*zip(margins.values(), kept, strict=True)])
        for axis, size in zip(on, margin.shape, strict=False)
        if size
    }
    shape = tuple(sizes.get(axis, 1) if size == 1 else size for axis, size in enumerate(shape))
    for (name, margin), on in zip(margins.items(), kept, strict=True):
        check_shape(name, margin, **{words[axis]: shape[axis] for axis in on})
    return Layout(shape, tuple(margins), kept, bounds)


def read_strengths(strength: Any, layout: Layout, dtype: jnp.dtype) -> tuple[Any, ...]:
    """The `strength` argument: nothing, or for each margin an array that broadcasts to it."""
    if strength is None:
        return ()
    if not isinstance(strength, list | tuple):
        strength = as_real("strength", strength)
        strength = list(strength) if strength.ndim else [strength] * len(layout.axes)
    if len(strength) != len(layout.axes):
        raise InputError(
            f"`strength` has {len(strength)} entries for {len(layout.axes)} margins. Give a list "
            "with a number or an array for each margin, or one number for all."
        )
    arrays = []
    for i, (given, shape) in enumerate(zip(strength, layout.margin_shapes, strict=True)):
        array = as_real(f"strength[{i}]", np.inf if given is None else given)
        if not broadcasts(array.shape, shape):
            raise InputError(
                f"`strength[{i}]` has shape {array.shape}, but `{layout.names[i]}` has {shape}."
            )
        arrays.append((array if is_traced(array) else np.asarray(array)).astype(dtype))
    return tuple(arrays)
