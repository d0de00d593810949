"""From the user's trees and named constraints to flat vectors, and back."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._checks import Numbers, as_floats, as_real, broadcasts
from .._errors import InputError

Constraints = Mapping[str, tuple[Callable[[Any], Any], Numbers]]
SENSES = {"equal": 0, "at_least": 1, "at_most": -1}


@dataclass(frozen=True)
class Constraint:
    name: str
    kind: str
    shape: tuple[int, ...]
    first: int

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + math.prod(self.shape))


def _is_number_list(node: Any) -> bool:
    """A list of numbers is an array here, as everywhere in the library, and not a tree."""
    return isinstance(node, list) and all(
        isinstance(item, int | float | np.number) or _is_number_list(item) for item in node
    )


def _varies(leaf: Any) -> bool:
    if isinstance(leaf, bool | str) or callable(leaf):
        return False
    return isinstance(leaf, int | float | list) or hasattr(leaf, "shape")


class Variables:
    """The numbers of `start` as one vector. Other leaves, such as functions, are kept."""

    def __init__(self, start: PyTree) -> None:
        paths, self.structure = jax.tree.flatten_with_path(start, is_leaf=_is_number_list)
        self.leaves = [leaf for _, leaf in paths]
        self.paths = {
            at: jax.tree_util.keystr(path) for at, (path, leaf) in enumerate(paths) if _varies(leaf)
        }
        named = {f"start{path}": self.leaves[at] for at, path in self.paths.items()}
        self.arrays = as_floats(**named)
        self.start, self._unravel = ravel_pytree(self.arrays)
        if not self.start.size:
            raise InputError("`start` holds no numbers, so there is nothing to choose.")

    def tree(self, x: Array) -> PyTree:
        arrays = dict(zip(self.paths, self._unravel(x), strict=True))
        return self.structure.unflatten(arrays.get(at, old) for at, old in enumerate(self.leaves))

    def bound(self, name: str, bound: PyTree, otherwise: float) -> Array:
        """A bound for every variable. One number, or None, may stand for a whole branch."""
        leaves = dict(_spread(name, bound, self.structure.unflatten(range(len(self.leaves)))))
        parts = []
        for (at, path), array in zip(self.paths.items(), self.arrays, strict=True):
            one = leaves[at]
            if isinstance(one, list | tuple):
                one = [otherwise if item is None else item for item in one]
            parts.append(_flat(name + path, otherwise if one is None else one, array))
        return jnp.concatenate(parts)


def _spread(name: str, bound: PyTree, positions: PyTree) -> Iterator[tuple[int, Any]]:
    """The bound of each leaf, where `positions` is a branch of `start` with its leaves numbered."""
    if isinstance(positions, int) or bound is None or eqx.is_array_like(bound):
        yield from ((at, bound) for at in jax.tree.leaves(positions))
        return
    (bounds, kind), (branches, wanted) = map(eqx.tree_flatten_one_level, (bound, positions))
    sequences = isinstance(bound, list | tuple) and isinstance(positions, list | tuple)
    if len(bounds) != len(branches) or not (kind == wanted or sequences):
        raise InputError(f"`{name}` must be a number, None or a tree like `start`.")
    for one, branch in zip(bounds, branches, strict=True):
        yield from _spread(name, one, branch)


def _flat(name: str, value: Any, like: Any) -> Array:
    array = as_real(name, value)
    if not broadcasts(array.shape, like.shape):
        raise InputError(f"`{name}` has shape {array.shape}, but must fit the shape {like.shape}.")
    return jnp.broadcast_to(jnp.asarray(array, like.dtype), like.shape).ravel()


def flatten(
    objective: Callable[[Any], Any], variables: Variables, kinds: Mapping[str, Constraints | None]
) -> tuple[Callable[[Array], Array], list[Constraint], Array]:
    """One function of the vector, whose leaves are the arrays that the user's functions close over.

    With it come the constraints, in the order of its values after the first, and their targets.
    """
    given, dtype = {}, variables.start.dtype
    for kind, named in kinds.items():
        if not isinstance(named, Mapping | None):
            raise InputError(
                f'`{kind}` must be a dictionary, such as {{"name": (function, value)}}.'
            )
        for name, pair in (named or {}).items():
            if not (isinstance(pair, tuple | list) and len(pair) == 2 and callable(pair[0])):
                raise InputError(f"`{kind}[{name!r}]` must be a pair: a function and its value.")
            if name in given:
                raise InputError(f"Two constraints are named {name!r}. Each needs its own name.")
            given[name] = kind, *pair
    shapes = {}

    def function(x: Array) -> Array:
        tree = variables.tree(x)
        value = jnp.asarray(objective(tree), dtype)
        if value.size != 1:
            raise InputError(f"`objective` must give one number, not the shape {value.shape}.")
        parts = {name: jnp.asarray(one(tree), dtype) for name, (_, one, _) in given.items()}
        shapes.update({name: part.shape for name, part in parts.items()})
        return jnp.concatenate([part.ravel() for part in (value, *parts.values())])

    traced = eqx.filter_closure_convert(function, variables.start)
    constraints, targets = [], [jnp.zeros(0, dtype)]
    for name, (kind, _, target) in given.items():
        constraints.append(Constraint(name, kind, shapes[name], sum(map(len, targets))))
        like = jax.ShapeDtypeStruct(shapes[name], dtype)
        targets.append(_flat(f"{kind}[{name!r}][1]", target, like))
    return traced, constraints, jnp.concatenate(targets)
