"""Covariates from labelled variables, by terms such as "log(distance)" or "contig:colony"."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import PAIR
from ..._errors import InputError, listed
from ...io import role_of
from .._core import (
    Covariates,
    Terms,
    align,
    as_array,
    axes_of,
    dims_of,
    key_columns,
    match,
    place_dims,
    with_successors,
)

Variables = dict[str, xr.DataArray]

_CALL = re.compile(r"(log|log1p|factor)\((.+)\)")
_CEPII = ("distcap", "contig", "comlang_off", "colony")
_LOGGED = re.compile(r"dist(ance|cap|w|wces)?(_.+)?|(orig(in)?|dest(ination)?)_pop(ulation)?")
_DIMS = {"origin": "origin", "destination": "destination", "year": "year0", "label": "region"}


class Design(NamedTuple):
    names: list[str]
    values: np.ndarray  # the cells' axes, then the terms; NaN where a variable is missing
    categories: list[str]  # such as "bloc[EU]", with each variable's baseline


class Fitted(NamedTuple):
    """The `names` and `categories` of an earlier fit's design."""

    names: Sequence[str]
    categories: Sequence[str]


def _from_frame(frame: pd.DataFrame) -> Variables:
    flat, keys = key_columns(frame, ["year0", "person", *PAIR])
    # Beside an origin or a destination, a column such as "region" is a variable.
    if not set(PAIR) & set(keys.values()):
        keys |= dict.fromkeys(key_columns(flat, ["label"])[1], "region")
    if "year0" in keys.values():
        flat = flat.drop(columns="year1", errors="ignore")
    if not set(keys.values()) - {"year0"}:
        raise InputError(
            f"`covariates` has the columns {listed(flat.columns)}, but none of origins, "
            "destinations or regions."
        )
    columns = [column for column in flat if column in keys]
    indexed = flat.set_index(columns).rename_axis([keys[column] for column in columns])
    if indexed.index.has_duplicates:
        twice = indexed.index[indexed.index.duplicated()].unique()
        raise InputError(f"`covariates` has {listed(twice, 3)} twice.")
    return {str(name): column.to_xarray() for name, column in indexed.items()}


def _named(covariates: Any) -> Iterable[tuple[str, Any]]:
    if isinstance(covariates, list | tuple):
        return [pair for part in covariates for pair in _named(part)]
    if isinstance(covariates, pd.DataFrame):
        return _from_frame(covariates).items()
    if isinstance(covariates, Mapping):
        return [(str(name), value) for name, value in covariates.items()]
    if isinstance(covariates, xr.DataArray) and "term" in covariates.coords:
        return _named(covariates.to_dataset("term"))
    if isinstance(covariates, xr.DataArray | pd.Series) and covariates.name is not None:
        return [(str(covariates.name), covariates)]
    raise InputError(
        "`covariates` must be a Dataset, a tidy DataFrame, a dict from names to labelled values, "
        "or a list of these."
    )


def gather(covariates: Covariates) -> Variables:
    """The variables by name. One by region gives two: `origin_NAME` and `destination_NAME`."""
    found: Variables = {}
    for name, value in _named(covariates):
        if not isinstance(value, xr.DataArray):
            dims = place_dims(value, ("year0",))
            sided, *others = dims_of(value) or [None]
            sided = None if others else sided
            dims = dims if dims == PAIR else (_DIMS.get(role_of(sided) or "", "region"),)
            value = as_array(name, value, dims, optional=("year0",))
        usual = {dim: _DIMS.get(role_of(dim) or "", dim) for dim in value.dims if dim != "person"}
        value = value.reset_coords(drop=True).rename({a: b for a, b in usual.items() if a != b})
        sides = {name: value}
        if "region" in value.dims:
            sides = {f"{side}_{name}": value.rename(region=side) for side in PAIR}
        if twice := found.keys() & sides.keys():
            raise InputError(f"`covariates` has {listed(twice)} twice. Rename or drop one.")
        found |= sides
    return found


def _only_by(side: str, value: xr.DataArray) -> bool:
    """Whether a variable describes one end alone, even if it comes in a table of pairs."""
    others = [dim for dim in value.dims if dim not in (side, "year0")]
    if not others or side not in value.dims or value.dtype.kind != "f":
        return not others
    return not (value.max(others) > value.min(others)).any()


def _usual_term(name: str, value: xr.DataArray, skewed: bool) -> str:
    if value.dtype.kind not in "iuf":
        return name
    if set(PAIR) <= set(value.dims):
        value = value.where(~xr.DataArray(same_place(axes_of(value)), dims=PAIR))
    sizes = value.to_numpy()[value.notnull()]
    sizes = sizes if sizes.size else np.ones(1)
    least, tailed = sizes.min(), sizes.mean() > 1.5 * np.median(sizes) and sizes.max() > 100
    if least < 0 or not (_LOGGED.fullmatch(name) or (skewed and tailed)):
        return name
    return f"log({name})" if least > 0 else f"log1p({name})"


def choose_terms(
    terms: Terms | None,
    variables: Variables,
    notes: list[str],
    absorbed: Sequence[str] = (),
    skewed: bool = False,
) -> list[str]:
    """The terms asked for. By default all variables but those of the `absorbed` sides.

    Distances and populations are then in logs, and with `skewed` all sizes that have a long tail.
    """
    if terms is not None:
        terms = [terms] if isinstance(terms, str) else terms
        asked = [part.strip() for term in terms for part in _split(term, "+", variables)]
        for term in asked:
            factors = [factor.strip() for factor in _split(term, "*", variables)]
            if len(factors) > 1 and not set(factors) <= set(asked):
                notes.append(
                    f"The term {term} is the product alone, with no main effects, unlike R's. Add "
                    f"{' + '.join(factors)} for those, or write {':'.join(factors)}."
                )
        return list(dict.fromkeys(asked))
    names = [
        name
        for name, value in variables.items()
        if not any(_only_by(side, value) for side in absorbed)
    ]
    if set(_CEPII) <= set(names):
        cepii = re.compile(r"dist.*|com(lang|col).*|contig|colony|curcol|col45|smctry")
        names = [*_CEPII, *(name for name in names if not cepii.fullmatch(name))]
    chosen = [_usual_term(name, variables[name], skewed) for name in names]
    notes.append(f"Used the terms {listed(chosen, 30) or '(none)'}.")
    return chosen


def _split(term: str, sign: str, variables: Variables) -> list[str]:
    """The parts of a term between signs, unless it is one variable with a sign in its name."""
    call = _CALL.fullmatch(term.strip())
    whole = term.strip() in variables or (call and call[2].strip() in variables)
    return [term] if whole else term.split(sign)


def _factors(term: str, variables: Variables) -> Iterator[tuple[str, str]]:
    """The factors of `x*z` or `x:z`, each after the sign that comes before it."""
    for i, part in enumerate(_split(term, "*", variables)):
        for j, factor in enumerate(_split(part, ":", variables)):
            yield ":" if j else "*" if i else "", factor if factor in variables else factor.strip()


def _dummies(name: str, found: Sequence[str], known: Fitted) -> list[str]:
    """An earlier fit's dummies for a variable, all of whose categories that fit must have met."""
    met = [label for label in known.categories if label.startswith(f"{name}[")]
    if met and (new := [label for label in found if label not in met]):
        inner = slice(len(name) + 1, -1)
        raise InputError(
            f"The variable {name} has the category {listed(label[inner] for label in new)}, which "
            f"the fit did not have. The known ones are {listed((x[inner] for x in met), 40)}."
        )
    pattern = rf"(?:^|[*:])({re.escape(name)}\[.*?\])(?=[*:]|$)"
    return re.findall(pattern, "\n".join(known.names), re.M)


def _on_cells(name: str, variable: xr.DataArray, on: Mapping[str, list[Any]]) -> np.ndarray:
    if spare := [dim for dim in variable.dims if dim not in on]:
        raise InputError(
            f"The variable {name} is by {listed(spare)}, and the counts are not. Select one value."
        )
    own = {dim: labels for dim, labels in on.items() if dim in variable.dims}
    # True and False with gaps between them come as objects.
    flat = variable.to_numpy().ravel()
    if variable.dtype.kind in "biu" or pd.api.types.infer_dtype(flat) in ("boolean", "integer"):
        numbers = np.where(pd.isna(flat), np.nan, flat).astype(float)
        variable = variable.copy(data=numbers.reshape(variable.shape))
    values = align(name, variable, fill=np.nan, extra="ignore", **own).transpose(*own).to_numpy()
    return values.reshape([len(labels) if dim in own else 1 for dim, labels in on.items()])


def _factor(
    text: str,
    variables: Variables,
    on: Mapping[str, list[Any]],
    used: np.ndarray,
    home: np.ndarray | None,
    known: Fitted | None,
    categories: list[str],
) -> dict[str, np.ndarray]:
    """The columns of one factor of a term: one, or a dummy for each category but the first."""
    call = None if text in variables else _CALL.fullmatch(text)
    function, name = (call[1], call[2].strip()) if call else (None, text)
    if name not in variables:
        raise InputError(
            f"The term {text!r} needs the variable {name!r}, but there are only "
            f"{listed(variables, 40) or 'none'}."
        )
    values = _on_cells(name, variables[name], on)
    # What describes a pair of places has no part in staying.
    stays = home if home is not None and set(PAIR) <= set(variables[name].dims) else np.False_
    missing, counted = pd.isna(values), used & ~stays
    if function == "factor" or values.dtype.kind != "f":
        if function not in (None, "factor"):
            raise InputError(f"The term {text!r} takes the logarithm of text.")
        present = np.broadcast_to(values, used.shape)[counted & ~missing]
        levels = sorted(pd.unique(present), key=lambda level: (isinstance(level, str), level))
        named = {f"{name}[{v:.12g}]" if isinstance(v, float) else f"{name}[{v}]": v for v in levels}
        categories += named
        wanted = list(named)[1:] if known is None else _dummies(name, list(named), known)
        columns = {
            label: np.where(missing, np.nan, label in named and values == named[label])
            for label in wanted
        }
    elif function is None:
        columns = {text: values}
    else:
        shifted = values + (function == "log1p")
        if (bad := counted & (shifted <= 0)).any():
            first = zip(on.items(), np.argwhere(bad)[0], strict=True)
            cell = ", ".join(f"{dim} {labels[i]}" for (dim, labels), i in first)
            raise InputError(
                f"The term {text!r} takes the logarithm of zero or less in {bad.sum():,} cells, "
                f"such as {cell}. Correct them, leave them empty, or use log1p({name})."
            )
        columns = {text: np.log(np.where(shifted > 0, shifted, np.nan))}
    return {label: np.where(stays, 0.0, column) for label, column in columns.items()}


def design(
    terms: Sequence[str],
    variables: Variables,
    on: Mapping[str, list[Any]],
    used: np.ndarray,
    *,
    home: np.ndarray | None = None,
    known: Fitted | None = None,
    notes: list[str] | None = None,
) -> Design:
    """The terms' values on the labels `on`. With `known`, in the columns of an earlier fit.

    Given `notes` to say so in, a country that the geography lacks takes its predecessor's.
    That is for models that need every pair. A regression leaves out the pairs that have no data.
    """
    categories: list[str] = []
    columns: dict[str, np.ndarray] = {}
    if notes is not None:
        places = [place for dim in PAIR for place in on.get(dim, ())]
        variables = variables | {
            name: with_successors(name, variable, places, notes)
            for name, variable in variables.items()
            if any(name in term for term in terms)
        }
    for term in terms:
        product: dict[str, Any] = {"": 1.0}
        for sign, text in _factors(term, variables):
            parts = _factor(text, variables, on, used, home, known, categories)
            product = {
                f"{left}{sign}{right}": first * second
                for left, first in product.items()
                for right, second in parts.items()
            }
        columns |= product
    names = list(columns if known is None else known.names)
    if lacking := [name for name in names if name not in columns]:
        raise InputError(
            f"The fit has the term {listed(lacking)}, which these covariates do not give: a "
            "variable is text in one and numbers in the other."
        )
    values = np.empty((*used.shape, len(names)))
    for k, name in enumerate(names):
        values[..., k] = columns[name]
    return Design(names, values, list(dict.fromkeys(categories)))


def describe_cells(cells: np.ndarray, among: np.ndarray, on: Mapping[str, list[Any]]) -> str:
    """Some cells in words: the places all of whose cells they are, then examples of the rest."""
    dims, parts, rest = list(on), [], cells
    for axis, dim in enumerate(dims):
        over = tuple(other for other in range(len(dims)) if other != axis)
        whole = cells.any(over) & (cells | ~among).all(over)
        if over and whole.any():
            parts.append(f"the {dim} {listed(np.asarray(on[dim], object)[whole], 12)}")
            rest = rest & ~np.expand_dims(whole, over)
    if len(parts) == 2 and parts[0].replace("origin", "destination", 1) == parts[1]:
        parts = [parts[0].replace("the origin", "those from or to", 1)]
    if rest.any():
        examples = [
            " ".join(str(on[dim][i]) for dim, i in zip(dims, index, strict=True))
            for index in np.argwhere(rest)[:3]
        ]
        parts.append(", ".join(examples) + (f" and {rest.sum() - 3:,} more" * int(rest.sum() > 3)))
    return "; ".join(parts)


def complete(
    counts: np.ndarray,
    used: np.ndarray,
    found: Design,
    on: Mapping[str, list[Any]],
    notes: list[str],
) -> np.ndarray:
    """The cells of `used` that have a value for every term. The others are noted."""
    missing = np.isnan(found.values) & used[..., None]
    lost = np.asarray(missing.any(-1))
    if not lost.any():
        return used
    names = listed(np.asarray(found.names)[missing.reshape(-1, len(found.names)).any(0)])
    if not (used & ~lost).any():
        raise InputError(
            f"No cell has a value for every term: {names} is missing. Check that the covariates "
            "have the labels and periods of the counts."
        )
    notes.append(
        f"Left out {lost.sum():,} cells, with {counts[lost].sum():,.0f} persons, that lack "
        f"{names}: {describe_cells(lost, used, on)}."
    )
    return used & ~lost


def lacking_values(found: Design, moves: np.ndarray) -> np.ndarray:
    """Where the `moves` lack each term. A term that all of them lack is an error."""
    missing = np.isnan(found.values) & moves[..., None]
    if empty := np.array(found.names)[missing[moves].all(0)].tolist():
        raise InputError(f"No pair of the stocks' places has a value for {listed(empty)}.")
    return missing


def same_place(on: dict[str, list[Any]]) -> np.ndarray:
    """Where the origin is the destination, whatever the order of their labels."""
    found = [-1 if j is None else j for j in match(on["origin"], on["destination"])]
    return np.array(found)[:, None] == np.arange(len(on["destination"]))


def in_period(variables: Variables, year0: Any) -> Variables:
    """The variables in the period from `year0`; NaN for one that has only other periods."""
    return {
        name: align(name, value, fill=np.nan, extra="ignore", year0=[year0]).isel(
            year0=0, drop=True
        )
        if "year0" in value.dims
        else value
        for name, value in variables.items()
    }
