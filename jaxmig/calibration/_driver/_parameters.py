"""A model's parameters as one vector, with their names and constraints."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._checks import as_floats, broadcasts, is_traced
from ..._errors import InputError

Names = str | Iterable[str] | Mapping[str, Any]
"""Parameters by name, or a mapping from names to masks of their elements."""


def path_name(path: Sequence[Any]) -> str:
    """The name of a leaf, such as "schedule.mu2". A bare array is called "x"."""
    return jax.tree_util.keystr(tuple(path), simple=True, separator=".") or "x"


def is_parameter(leaf: Any) -> bool:
    """Whether a leaf holds floating-point numbers."""
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


class Slot(NamedTuple):
    leaf: int
    name: str
    shape: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the elements of the vector sit in the model."""

    structure: Any
    slots: tuple[Slot, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(
            f"{name}[{', '.join(map(str, index))}]" if shape else name
            for _, name, shape in self.slots
            for index in np.ndindex(shape)
        )

    @classmethod
    def of_scalars(cls, names: Sequence[str]) -> "Layout":
        """That of a dict of numbers."""
        slots = tuple(Slot(sorted(names).index(name), name, ()) for name in names)
        return cls(jax.tree.structure(dict.fromkeys(names, 0)), slots)

    def split(self, vector: Any) -> dict[str, Any]:
        """Each parameter's part of the vector's last axis, in its own shape."""
        parts, start = {}, 0
        for _, name, shape in self.slots:
            stop = start + math.prod(shape)
            parts[name] = vector[..., start:stop].reshape(vector.shape[:-1] + shape)
            start = stop
        return parts

    def build(self, vector: Any, rest: Sequence[Any] | None = None) -> Any:
        """The model with these values. Its other leaves come from `rest`, or are None."""
        leaves = [None] * self.structure.num_leaves if rest is None else list(rest)
        for slot, part in zip(self.slots, self.split(vector).values(), strict=True):
            leaves[slot.leaf] = part
        return jax.tree.unflatten(self.structure, leaves)


class _Normal(eqx.Module):
    mean: Array
    deviation: Array

    def log_prob(self, value: Array) -> Array:
        return -(((value - self.mean) / self.deviation) ** 2) / 2


def normal_prior(name: str, pair: Any) -> tuple[Array, Array]:
    """The mean and the standard deviation that `pair` gives for the parameter `name`."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"The prior of {name} must be a pair (mean, standard deviation).")
    mean, deviation = as_floats(mean=pair[0], deviation=pair[1])
    if not is_traced(mean, deviation) and not (
        np.isfinite(mean).all() and np.all(np.asarray(deviation) > 0)
    ):
        raise InputError(f"The prior of {name} needs a finite mean and a deviation above zero.")
    return mean, deviation


def _prior(slot: Slot, given: Any) -> Any:
    if hasattr(given, "log_prob"):
        return given
    parts = normal_prior(slot.name, given)
    if not all(broadcasts(part.shape, slot.shape) for part in parts):
        raise InputError(f"The prior of {slot.name} must fit the shape {slot.shape}.")
    return _Normal(*parts)


class Space(eqx.Module):
    """The box that is searched. Positive parameters are searched in logarithms."""

    layout: Layout = eqx.field(static=True)
    rest: list[Any]
    logged: Any
    lower: Any
    upper: Any
    priors: dict[str, Any]

    def natural(self, x: Array) -> Array:
        return jnp.where(self.logged, jnp.exp(jnp.where(self.logged, x, 0)), x)

    def searched(self, values: Array) -> Array:
        x = jnp.where(self.logged, jnp.log(jnp.where(self.logged, values, 1)), values)
        return jnp.clip(x, self.lower, self.upper)

    def model(self, x: Array) -> Any:
        return self.layout.build(self.natural(x), self.rest)

    def penalty(self, x: Array) -> Array | int:
        """Minus the logarithm of the prior's density."""
        values = self.layout.split(self.natural(x)) if self.priors else {}
        return -sum(p.log_prob(values[k]).sum().astype(x.dtype) for k, p in self.priors.items())


def _declared(model: Any, path: Sequence[Any]) -> dict[str, Any]:
    """The metadata of the dataclass fields on the way to a leaf."""
    found: dict[str, Any] = {}
    for key in path:
        if isinstance(key, jax.tree_util.GetAttrKey):
            for field in dataclasses.fields(model) if dataclasses.is_dataclass(model) else ():
                found |= field.metadata if field.name == key.name else {}
            model = getattr(model, key.name)
        elif isinstance(key, jax.tree_util.DictKey):
            model = model[key.key]
        elif isinstance(key, jax.tree_util.SequenceKey):
            model = model[key.idx]
        else:
            break
    return found


def _by_name(option: str, given: Names | None, names: Sequence[str]) -> dict[str, Any]:
    """The option's value for each parameter it covers. A module's name covers all within it."""
    if not isinstance(given, Mapping):
        given = dict.fromkeys([given] if isinstance(given, str) else given or (), True)
    found = {}
    for wanted in sorted(given, key=lambda name: len(str(name))):
        covered = [name for name in names if f"{name}.".startswith(f"{wanted}.")]
        if not covered:
            raise InputError(
                f"`{option}` names {wanted!r}, but the model's parameters are {', '.join(names)}."
            )
        found |= dict.fromkeys(covered, given[wanted])
    return found


def _limits(name: str, pair: Any) -> tuple[Any, Any]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"The bounds of {name} must be a pair (lower, upper); None means none.")
    return -np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]


def _check(layout: Layout, holds: Any, message: str) -> None:
    if not is_traced(holds) and not np.all(holds):
        raise InputError(message.format(layout.names[int(np.argmin(holds)) % holds.shape[-1]]))


def describe(
    model: Any,
    starts: Any,
    positive: Names,
    bounds: Mapping[str, Any] | None,
    frozen: Names,
    priors: Mapping[str, Any] | None,
) -> tuple[Space, Any]:
    """The space of the model's parameters, and the starting values as `[start, term]`.

    `starts` is None, or a model whose parameters have a leading axis.
    """
    paths, structure = jax.tree.flatten_with_path(model)
    floats = {path_name(path): i for i, (path, leaf) in enumerate(paths) if is_parameter(leaf)}
    values = dict(
        zip(floats, as_floats(**{k: paths[i][1] for k, i in floats.items()}), strict=True)
    )
    declared = {name: _declared(model, paths[i][0]) for name, i in floats.items()}

    def option(key: str, given: Names | None, default: Any) -> dict[str, Any]:
        beside = {name: declared[name].get(key, default) for name in floats}
        return beside | _by_name(key, given, list(floats))

    fixed = option("frozen", frozen, False)
    slots = [Slot(i, k, values[k].shape) for k, i in floats.items() if fixed[k] is not True]
    layout = Layout(structure, tuple(slots))
    if not sum(math.prod(slot.shape) for slot in slots):
        raise InputError(
            "The model has nothing to fit. Its parameters are its floating-point leaves that are "
            "not frozen: write 1.0, not 1."
        )
    limits = {k: _limits(k, pair) for k, pair in option("bounds", bounds, (None, None)).items()}
    xp: Any = jnp if is_traced(values, limits, fixed, positive, starts) else np
    dtype = values[slots[0].name].dtype

    def flat(what: str, parts: Mapping[str, Any], dtype: Any, batch: tuple[int, ...] = ()) -> Any:
        pieces = []
        for _, name, shape in slots:
            try:
                piece = xp.broadcast_to(xp.asarray(parts[name], dtype), batch + shape)
            except (KeyError, TypeError, ValueError) as error:
                raise InputError(
                    f"`{what}` must give {name} values that fit the shape {batch + shape}."
                ) from error
            pieces.append(piece.reshape(*batch, -1))
        return xp.concatenate(pieces, -1)

    own, still = flat("model", values, dtype), flat("frozen", fixed, bool)
    lower, upper = (flat("bounds", {k: v[i] for k, v in limits.items()}, dtype) for i in (0, 1))
    logged = flat("positive", option("positive", positive, False), bool) & ~still
    first = own[None]
    if starts is not None:
        given = {path_name(path): leaf for path, leaf in jax.tree.leaves_with_path(starts)}
        count = max((np.shape(given.get(slot.name, 0)) or (1,))[0] for slot in slots)
        first = xp.where(still, own, flat("starts", given, dtype, (count,)))
    lower, upper = xp.where(still, own, lower), xp.where(still, own, upper)
    _check(layout, xp.isfinite(first), "The starting value of {} is not finite.")
    _check(layout, lower <= upper, "The lower bound of {} is not at or below its upper bound.")
    _check(layout, (lower <= first) & (first <= upper), "{} starts outside its bounds.")
    _check(layout, ~logged | (first > 0), "{} is positive, so it must start above zero.")
    with np.errstate(divide="ignore"):
        lower, upper = (xp.where(logged, xp.log(xp.maximum(b, 0)), b) for b in (lower, upper))
    rest = [leaf for _, leaf in paths]
    for name, i in floats.items():
        rest[i] = values[name] if fixed[name] is True else None
    beliefs = {name: declared[name].get("prior") for name in floats}
    beliefs |= _by_name("priors", priors, list(floats))
    held = {s.name: _prior(s, beliefs[s.name]) for s in slots if beliefs[s.name] is not None}
    return Space(layout, rest, logged, lower, upper, held), first
