"""Virtual populations as person tables, and labelled populations as the simulations take them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ... import agents
from ..._axes import SAMPLE
from ..._checks import require
from ..._errors import InputError, listed, naming
from ..._notes import routine, to_check
from ...agents import check_positive, code_type
from ...io import role_of
from .._core import (
    PLACES,
    Labelled,
    Seed,
    Values,
    align,
    as_array,
    axes_of,
    labels_of,
    match,
    named_dims,
    notes_of,
    same_people,
    seeded,
)

SAMPLE_ADVICE = "Take a smaller sample, with `size`."
WIDTH = "width (--width)"


def _group_axes(value: Any) -> list[str]:
    names = named_dims(value)
    if len(names) < 2:
        return []
    places = [n for n in names if n != "birthplace" and role_of(n) in PLACES]
    return [name for name in names if name != (places or names)[-1]]


def _codes(name: str, column: pd.Series, labels: Sequence[Any]) -> np.ndarray:
    codes, own = pd.factorize(column)
    if (codes < 0).any():
        raise InputError(f"Person {column.index[int(np.argmin(codes))]} has no {name}.")
    found = match(own, labels)
    if unknown := [label for label, i in zip(own, found, strict=True) if i is None]:
        raise InputError(
            f"The persons have the unknown {name} {listed(unknown)}. The known ones are "
            f"{listed(labels)}."
        )
    return np.array(found, np.int32)[codes]


def _categories(column: pd.Series) -> list[Any]:
    return column.astype("category").cat.categories.tolist()


@dataclass(frozen=True)
class People:
    """A labelled population on a list of regions.

    Attributes:
        counts: `[origin]` or `[group, origin]`.
        by: The name of the group dimension.
        persons: The person table, where one was given.
        cohort: Its groups and residences, as codes.
        scale: The sample's share of the population that was given.
    """

    counts: np.ndarray
    regions: list[Any]
    by: str | None = None
    groups: list[Any] = field(default_factory=list)
    persons: pd.DataFrame | None = None
    cohort: agents.Agents | None = None
    scale: float = 1.0

    @classmethod
    def build(
        cls, population: Values, preferences: xr.DataArray | None, by: str | None, notes: list[str]
    ) -> "People":
        """On the regions of the preferences, and of their sex if they have only one."""
        notes += notes_of(population)
        regions = None if preferences is None else labels_of(preferences, "origin")
        if isinstance(population, pd.DataFrame) and "id" in [*population, population.index.name]:
            if "death_age" in population and (dead := population["death_age"].count()):
                text = f"{dead:,} persons have a `death_age`, but all start alive. Leave them out."
                notes.append(to_check(text))
            return cls._from_persons(population, regions, by)
        if isinstance(population, xr.Dataset) and "population" in population:
            population = population["population"]
        if preferences is not None:
            population = same_people("population", population, preferences, notes, grouped=True)
        others = [by] if by else _group_axes(population)
        if len(others) > 1:
            raise InputError(f"`population` is by {listed(others)}. Keep one kind of group.")
        array = as_array("population", population, (*others, "residence"), fill=0.0)
        regions = labels_of(array, "residence") if regions is None else regions
        array = align("population", array, extra="drop", notes=notes, residence=regions)
        by = others[0] if others else None
        if by == "birthplace" and None not in match(array[by], regions):
            array = align("population", array, fill=0, birthplace=regions)
        people = cls(array.to_numpy(), regions, by, labels_of(array, by) if by else [])
        with people.naming():
            message = "`population` must be finite and not negative"
            require(
                None, people.counts, lambda x: (x >= 0) & (x < np.inf), message, ("group", "origin")
            )
        return people

    @classmethod
    def _from_persons(
        cls, persons: pd.DataFrame, regions: Iterable[Any] | None, by: str | None
    ) -> "People":
        persons = persons.set_index("id") if "id" in persons else persons
        if absent := [name for name in (by, "residence") if name and name not in persons]:
            raise InputError(f"The persons have no column {listed(absent)}.")
        regions = _categories(persons["residence"]) if regions is None else list(regions)
        groups = [] if by is None else regions if by == "birthplace" else _categories(persons[by])
        on = ({by: groups} if by else {}) | {"residence": regions}
        cohort = _as_agents(persons, on)
        return cls(np.asarray(cohort.tabulate(*on)), regions, by, groups, persons, cohort)

    @property
    def on(self) -> dict[str, list[Any]]:
        """The group dimension and its labels, if there is one."""
        return {self.by: self.groups} if self.by else {}

    @property
    def population(self) -> np.ndarray | agents.Agents:
        """The argument of the array functions."""
        return self.counts if self.cohort is None else self.cohort

    def naming(self) -> Any:
        places = dict.fromkeys(("origin", "destination", "residence"), self.regions)
        return naming(group=self.groups, **places)

    def sampled(self, preferences: object) -> dict[str, float]:
        """The coordinate that marks a result as that of a sample, if it is one."""
        share = self.scale * float(getattr(preferences, "coords", {}).get(SAMPLE, 1))
        return {} if share == 1 else {SAMPLE: share}

    def whole(self, size: int | None, notes: list[str]) -> "People":
        """In whole persons, as many as `size` if that is given."""
        total = self.counts.sum()
        if total == 0:
            raise InputError("`population` has nobody in it.")
        if size is None:
            counts = self.counts.round()
            if gap := np.abs(counts - self.counts).sum().round(2):
                notes.append(routine(f"Rounded the population to whole persons ({gap:,} in all)."))
            return replace(self, counts=counts.astype(np.int64))
        check_positive("size", size)
        if self.persons is not None:
            raise InputError("`size` samples a table of counts; a person table is used whole.")
        marks = np.round(np.cumsum(self.counts) * (size / total))
        counts = np.diff(marks, prepend=0).reshape(self.counts.shape).astype(np.int64)
        notes.append(
            f"This is a sample: counts are of {size:,} persons, each standing for "
            f"{total / size:,.6g}."
        )
        return replace(self, counts=counts, scale=float(size / total))


def _as_agents(persons: pd.DataFrame, on: dict[str, list[Any]]) -> agents.Agents:
    codes = {name: _codes(name, persons[name], labels) for name, labels in on.items()}
    return agents.Agents(codes, {name: len(labels) for name, labels in on.items()})


def _contingency(table: Any) -> xr.DataArray:
    names = named_dims(table)
    if not names:
        raise InputError("`table` needs named dimensions: they become the persons' attributes.")
    return as_array("table", table, names, fill=0.0)


def virtual_population(
    key: Seed, table: Labelled, *, size: int | None = None, method: str = "sequential"
) -> pd.DataFrame:
    """A person table from a contingency table; see `jaxmig.agents.virtual_population`.

    `key` is a JAX key or a seed. The result has the index `id`, and a categorical column for each
    dimension of `table`.
    """
    array = _contingency(table)
    on = axes_of(array)
    with naming(**on):
        made = agents.virtual_population(
            seeded(key), array.values, list(on), size=size, method=method
        )
    columns = {
        name: pd.Categorical.from_codes(np.asarray(made[name]), pd.Index(on[name])) for name in on
    }
    return pd.DataFrame(columns).rename_axis("id")


def assign_attribute(
    key: Seed, persons: pd.DataFrame, table: Labelled, *, method: str = "sequential"
) -> pd.DataFrame:
    """`persons` with one more column; see `jaxmig.agents.Agents.assign`.

    One dimension of `table` is the new attribute. The others are columns that `persons` has, within
    whose strata it is drawn.
    """
    array = _contingency(table)
    new = [str(dim) for dim in array.dims if dim not in persons]
    if len(new) != 1:
        raise InputError(
            f"`table` is by {listed(array.dims)}, and the persons have {listed(persons.columns)}. "
            "Exactly one dimension must be new; rename the others to match the columns."
        )
    array = array.transpose(..., new[0])
    given = {str(dim): labels_of(array, str(dim)) for dim in array.dims[:-1]}
    cohort = (
        _as_agents(persons, given) if given else agents.Agents({"all": np.zeros(len(persons), int)})
    )
    with naming(**given, **{new[0]: labels_of(array, new[0])}):
        cohort = cohort.assign(seeded(key), new[0], array.values, given=list(given), method=method)
    column = pd.Categorical.from_codes(
        np.asarray(cohort[new[0]]), array.indexes[new[0]].rename(None)
    )
    return persons.assign(**{new[0]: column})


def coded(dims: Any, codes: Any, labels: Sequence[Any]) -> xr.Variable:
    """Persons' categories as small integers, with their `labels` beside them."""
    return xr.Variable(dims, np.asarray(codes), {"labels": list(labels)})


def person_variables(people: People) -> dict[str, xr.Variable]:
    """What is known of each person at the start, under names that begin with `person_`."""
    on = people.on | {"residence": people.regions}
    if people.cohort is None:
        cells = np.indices(people.counts.shape, code_type(max(people.counts.shape)))
        start = {
            name: np.repeat(cell, people.counts.ravel())
            for name, cell in zip(on, cells, strict=True)
        }
    else:
        start = people.cohort.attributes
    variables = {}
    if people.persons is not None:
        variables["person_id"] = xr.Variable("person", people.persons.index.to_numpy())
        for name, column in people.persons.drop(columns="residence").items():
            variables[f"person_{name}"] = (
                coded("person", column.cat.codes, column.cat.categories.tolist())
                if isinstance(column.dtype, pd.CategoricalDtype)
                else xr.Variable("person", column.to_numpy())
            )
    for name, labels in on.items():
        shown = "origin" if name == "residence" else name
        variables[f"person_{shown}"] = coded("person", start[name], labels)
    return variables
