"""A virtual population, sampled from contingency tables (Willekens 2022, annex C)."""

import functools
import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import Numbers, as_floats, check_counts, check_option, checkable, is_traced, require
from .._errors import InputError
from .._numerics import divide
from ._draws import multinomial
from ._inputs import as_key, as_persons, check_cohort, check_persons, code_type
from ._positions import count_below, pick, put, running, shuffler, spread

METHODS = ("multinomial", "stratified", "sequential")


class Agents(eqx.Module):
    """Persons and their attributes. A person's ID is the position in the arrays.

    `agents.residence` and `agents["residence"]` give an attribute, as codes from 0.

    Args:
        attributes: For each name, one code a person.
        levels: For each name, the number of categories. By default the largest code plus 1.
    """

    codes: tuple[Array, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, attributes: Mapping[str, Numbers], levels: Mapping[str, int] | None = None
    ) -> None:
        codes, sizes = [], []
        for name, given in attributes.items():
            values = given if is_traced(given) else np.asarray(given)
            if not isinstance(values, jax.Array | np.ndarray) or values.dtype.kind not in "iub":
                raise InputError(f"`{name}` must hold whole numbers, the codes of its categories.")
            size = (levels or {}).get(name)
            if not is_traced(values):
                size = size or int(values.max(initial=0)) + 1
                message = f"The codes of `{name}` must be from 0 to {size - 1}"
                require(None, values, lambda x, n=size: (x >= 0) & (x < n), message, ["person"])
            if size is None:
                raise InputError(f"Under jit, `levels` must give the categories of `{name}`.")
            codes.append(jnp.asarray(values, code_type(size)))
            sizes.append(int(size))
        if len({array.shape for array in codes}) != 1 or codes[0].ndim == 0:
            shapes = {name: array.shape for name, array in zip(attributes, codes, strict=True)}
            raise InputError(f"Every attribute needs one value a person; the shapes are {shapes}.")
        self.codes, self.names, self.sizes = tuple(codes), tuple(attributes), tuple(sizes)

    def __len__(self) -> int:
        return self.codes[0].shape[-1]

    def __getitem__(self, name: str) -> Array:
        check_option("attribute", name, self.names)
        return self.codes[self.names.index(name)]

    def __getattr__(self, name: str) -> Array:
        if name not in self.__dict__.get("names", ()):
            raise AttributeError(f"The agents have no attribute {name!r}.")
        return self[name]

    @property
    def id(self) -> Array:
        """The persons' numbers, from 0."""
        return jnp.arange(len(self), dtype=jnp.int32)

    @property
    def attributes(self) -> dict[str, Array]:
        """The person table, as columns; `pandas.DataFrame` takes it."""
        return dict(zip(self.names, self.codes, strict=True))

    @property
    def levels(self) -> dict[str, int]:
        """The number of categories of each attribute."""
        return dict(zip(self.names, self.sizes, strict=True))

    def size_of(self, name: str) -> int:
        """The number of categories of one attribute."""
        check_option("attribute", name, self.names)
        return self.levels[name]

    def tabulate(self, *names: str) -> Array:
        """The contingency table of the named attributes."""
        return _tabulate(self, names)

    def assign(
        self,
        key: Array,
        name: str,
        table: Numbers,
        *,
        given: str | Sequence[str] = (),
        method: str = "sequential",
        throw: bool = True,
    ) -> "Agents":
        """These persons with one more attribute, drawn within the strata of those `given`.

        Args:
            key: A JAX random key.
            name: The new attribute. One of the same name is replaced.
            table: Counts or shares: an axis for each of `given`, then one for the new attribute.
            given: The attributes on which the new one depends.
            method: As in `virtual_population`. "stratified" hands the categories out in the order
                of the IDs, which ties the new attribute to whatever that order follows.
            throw: If False, traced values are left unchecked.
        """
        given = (given,) if isinstance(given, str) else tuple(given)
        check_option("method", method, METHODS)
        (weights,) = as_floats(table=table)
        strata = self.tabulate(*given)
        if weights.shape[:-1] != strata.shape or weights.ndim == 0 or weights.size == 0:
            axes = "".join(f"{axis}: {self.levels[axis]}, " for axis in given)
            raise InputError(f"`table` has shape {weights.shape}, but must be [{axes}{name}].")
        if checkable(throw, weights, strata):
            weights = check_counts("table", weights, (*given, name))
            message = f"`table` is all zero for a stratum that has persons, who get no {name}"
            unplaced = jnp.where(weights.sum(-1) > 0, 0, strata)
            weights = require(weights, unplaced, lambda x: x == 0, message, given)
        order = in_order(cells(self, given)) if given else None
        codes = _assign(as_key(key), strata, weights, order, len(self), method)
        return Agents({**self.attributes, name: codes}, {**self.levels, name: weights.shape[-1]})


@functools.partial(jax.jit, static_argnums=1)
def cells(agents: Agents, names: tuple[str, ...]) -> Array:
    """Each person's position in the flattened table of the named attributes."""
    cell = jnp.zeros(agents.codes[0].shape, jnp.int32)
    for name in names:
        cell = agents[name] + cell * agents.levels[name]
    return cell


@functools.partial(jax.jit, static_argnums=1)
def _tabulate(agents: Agents, names: tuple[str, ...]) -> Array:
    cell = cells(agents, names)
    shape = tuple(agents.levels[name] for name in names)
    count = functools.partial(jnp.bincount, length=math.prod(shape))
    return jnp.vectorize(count, signature="(p)->(c)")(cell).reshape(cell.shape[:-1] + shape)


def in_order(cell: Array) -> Array:
    """The persons sorted by `cell`."""
    if is_traced(cell):
        return jnp.argsort(cell).astype(jnp.int32)
    # NumPy's radix sort of 16-bit numbers is some tens of times faster than XLA's sort on a CPU.
    known = np.asarray(cell)
    known = known.astype(np.uint16) if known.max() < 2**16 else known
    return jnp.asarray(np.argsort(known, kind="stable").astype(np.int32))


def _round(key: Array, totals: Array, weights: Array) -> Array:
    """Each row's total in proportion to `weights`, every cell rounded up or down without bias."""
    expected = weights * divide(totals.astype(weights.dtype), weights.sum(-1))[:, None]
    counts = jnp.floor(expected)
    parts = jnp.cumsum(expected - counts, -1)
    marks = jnp.floor(parts + jax.random.uniform(key, (len(totals), 1), weights.dtype))
    extra = jnp.where(expected > counts, jnp.diff(marks, prepend=0), 0)
    counts = counts.astype(int) + jnp.clip(extra, 0, 1).astype(int)
    # What floating point loses goes to the largest cell.
    return counts.at[jnp.arange(len(totals)), weights.argmax(-1)].add(totals - counts.sum(-1))


@functools.partial(jax.jit, static_argnums=(4, 5))
def _assign(
    key: Array, strata: Array, weights: Array, order: Array | None, size: int, method: str
) -> Array:
    strata, levels = strata.ravel(), weights.shape[-1]
    weights = jax.lax.stop_gradient(weights).reshape(-1, levels)
    counting, shuffling = jax.random.split(key)
    counts = (multinomial if method == "multinomial" else _round)(counting, strata, weights)
    stratum = spread(strata, jnp.arange(len(strata)), len(strata), size).astype(jnp.int32)
    place = jnp.arange(size, dtype=jnp.int32)
    if method != "stratified":
        first = pick(running(strata)[0], stratum)
        place = first + shuffler(shuffling, strata)(stratum, place - first)
    codes = count_below(running(counts)[1], place, stratum * levels, levels)
    return codes if order is None else put(jnp.zeros_like(codes), order, codes)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _unravel(cell: Array, names: tuple[str, ...], shape: tuple[int, ...]) -> Agents:
    codes = jnp.unravel_index(cell, shape)
    return Agents(dict(zip(names, codes, strict=True)), dict(zip(names, shape, strict=True)))


def virtual_population(
    key: Array,
    table: Numbers,
    names: str | Sequence[str] = ("birthplace", "residence"),
    *,
    size: int | None = None,
    method: str = "sequential",
    throw: bool = True,
) -> Agents:
    """Persons whose attributes follow a contingency table (Willekens 2022, annex C).

    `Agents.assign` adds further attributes, such as the past residence and the preference.

    Args:
        key: A JAX random key.
        table: Counts or shares, with one axis for each of `names`.
        names: The attributes.
        size: The number of persons. By default the table holds whole persons, and all are made.
        method: "multinomial" draws each person independently. "stratified" gives each cell
            `size × share` persons, rounded up or down, and lists them cell by cell. "sequential"
            has the same counts in random order. Both reproduce a table of whole persons exactly.
        throw: If False, traced values are left unchecked.
    """
    names = (names,) if isinstance(names, str) else tuple(names)
    check_option("method", method, METHODS)
    (weights,) = as_floats(table=table)
    if weights.ndim != len(set(names)) or len(set(names)) != len(names) or not names:
        raise InputError(f"`table` has {weights.ndim} axes; `names` must give each its own name.")
    if checkable(throw, weights):
        weights = check_counts("table", weights, names)
        weights = require(weights, weights, lambda x: x.sum() > 0, "`table` is all zero")
    if size is None and is_traced(table):
        raise InputError("Under jit or vmap over `table`, give the number of persons as `size`.")
    size = int(as_persons("table", table, names).sum(dtype=np.int64)) if size is None else size
    check_persons("size", size)
    cell = _assign(as_key(key), np.asarray(size), weights.ravel(), None, int(size), method)
    return _unravel(cell, names, weights.shape)


def strata_of(by: str | None) -> tuple[str, ...]:
    """The attributes that decide what happens to a person."""
    return ("residence",) if by is None else (by, "residence")


def census(
    population: Numbers | Agents, by: str | None, throw: bool
) -> tuple[Array, Agents | None]:
    """The counts `[origin]` or `[group, origin]` of either kind of population, and its persons."""
    if isinstance(population, Agents):
        return population.tabulate(*strata_of(by)), population
    counts = as_persons("population", population, ("group", "origin"), throw=throw)
    check_cohort(counts)
    return counts, None


def list_persons(counts: Array, size: int, by: str | None) -> Agents:
    """The persons of `counts[group, origin]`, cell by cell; with their group if it has a name."""
    groups, regions = counts.shape
    residence = spread(counts, jnp.tile(jnp.arange(regions), groups), regions, size)
    if by is None:
        return Agents({"residence": residence}, {"residence": regions})
    group = spread(counts.sum(1), jnp.arange(groups), groups, size)
    return Agents({by: group, "residence": residence}, {by: groups, "residence": regions})
