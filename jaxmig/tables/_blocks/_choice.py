"""Preferences, on labelled tables."""

from collections.abc import Callable
from typing import Any, TypedDict, Unpack

import numpy as np
import xarray as xr

from ... import choice
from ..._axes import PAIR
from ..._errors import InputError, listed, naming
from .._core import (
    Groups,
    Labelled,
    Seed,
    Values,
    align,
    as_array,
    axes_of,
    dims_of,
    labels_of,
    match,
    notes_of,
    number_groups,
    one_period,
    place_dims,
    same_people,
    seeded,
    stated_length,
    to_dataset,
    values_on,
    with_former_states,
)


class RevealedOptions(TypedDict, total=False):
    """The options that `quota_inputs` passes on to `revealed_preferences`."""

    smoothing: Values
    allowed: Labelled | None
    drop_unmatched: bool


def _allowed(allowed: Any, **labels: Any) -> np.ndarray | None:
    return None if allowed is None else values_on("allowed", allowed, fill=True, **labels) != 0


def _population(population: Values, flows: xr.DataArray, notes: list[str]) -> xr.DataArray:
    """The known populations by origin, of the people and the states that the flows count."""
    people = as_array("population", same_people("population", population, flows, notes), PAIR[:1])
    return with_former_states(people.dropna("origin"), flows["origin"], notes)


def revealed_preferences(
    flows: Labelled,
    population: Values | None = None,
    *,
    year0: int | None = None,
    smoothing: Values = 0.0,
    allowed: Labelled | None = None,
    drop_unmatched: bool = False,
) -> xr.DataArray:
    """Each origin's shares by destination; see `jaxmig.choice.revealed_preferences`.

    Args:
        flows: A flow table. The result keeps its period, and its sex if it has only one. Flows by
            birthplace or type of move also give it `returning`, each corridor's share of returns.
        population: Persons by region at the start of the period. Without it, `flows` must hold the
            stayers on its diagonal.
        year0: The period to use. Default: the last.
        smoothing: Persons added to every allowed move: a number or a table.
        allowed: False for the moves that are structural zeros. What is left out is allowed.
        drop_unmatched: Leave out the regions that have no population, rather than raise.
    """
    table = one_period(flows, year0)
    notes, people = notes_of(table, population), None
    if population is not None:
        known = _population(population, table, notes)
        people = values_on("population", known, fill=np.nan, extra="ignore", origin=table["origin"])
        if (lost := np.isnan(people)).all():
            raise InputError("`flows` and `population` have no region in common.")
        if lost.any():
            kept = table.isel(origin=~lost, destination=~lost)
            names = ", ".join(map(str, table["origin"].to_numpy()[lost]))
            if not drop_unmatched:
                raise InputError(
                    "`population` has no value for the origin "
                    f"{listed(table['origin'].data[lost])}. Give it one under that name, or leave "
                    "it out with drop_unmatched=True (--drop-unmatched)."
                )
            size = float(table.sum() - kept.sum())
            notes.append(f"Left out {names}: no population ({size:,.0f} persons in the flows).")
            table, people = kept, people[~lost]
        if inside := np.trace(table.to_numpy()):
            notes.append(f"Took the stayers from the population, not the diagonal ({inside:,.0f}).")
    elif not np.diagonal(table).any():
        raise InputError("`flows` has no stayers on its diagonal. Give the population too.")
    elif (left := (np.diagonal(table) == 0) & (table.to_numpy().sum(1) > 0)).any():
        notes.append(
            f"Nobody stays in {listed(table['origin'].to_numpy()[left])}, as the diagonal is zero "
            "there. If that is not meant, give the population too."
        )
    on: dict[str, Any] = dict.fromkeys(PAIR, labels_of(table, "origin"))
    prior = values_on("smoothing", smoothing, fill=0.0, **on)
    mask = _allowed(allowed, **on)
    with naming(**on):
        shares = choice.revealed_preferences(
            table.to_numpy(), population=people, smoothing=prior, allowed=mask
        )
    added = (prior * (1 - np.eye(len(prior))) * (True if mask is None else mask)).sum()
    if added:
        notes.append(f"Smoothing added {added:,.6g} persons to the flows.")
    attrs = {"notes": notes} | {k: x for k, x in table.attrs.items() if k == "spacing"}
    return xr.DataArray(np.array(shares), table.coords, PAIR, "preferences", attrs)


def quota_inputs(
    flows: Labelled,
    population: Values | None = None,
    *,
    year0: int | None = None,
    current: Labelled | None = None,
    start: int | None = None,
    **options: Unpack[RevealedOptions],
) -> xr.Dataset:
    """What `allocate` and `simulate` need from a table of flows, as the commands derive it.

    Args:
        flows: As in `revealed_preferences`.
        population: Likewise. Regions that the flows lack, such as groups, are passed over.
        year0: The period to use. Default: the last.
        current: The population to allocate. Default: that at the start of the period, which
            without `population` is the row sums of `flows`.
        start: The year of `current`. The period to allocate starts then, and is as long as that
            of the flows.
        **options: The other options of `revealed_preferences`.

    Returns:
        `population` and `preferences`, on the same regions.
    """
    table = one_period(flows, year0)
    preferences = revealed_preferences(table, population, **options)
    given = population if current is None else current
    given = table.sum("destination") if given is None else given
    notes = notes_of(given, preferences)
    if start is not None and (years := stated_length(table)):
        preferences = preferences.assign_coords(year0=start, year1=start + years)
    people = _population(given, preferences, notes) if dims_of(given) else given
    people = values_on("population", people, extra="ignore", origin=preferences["origin"])
    variables = {
        "population": xr.Variable("origin", people, {"notes": notes_of(given)}),
        "preferences": preferences,
    }
    return to_dataset(variables, {}, converged=None, notes=notes)


def _arguments(
    utility: Any, cost: Any, allowed: Any, nests: Any, membership: Any, dissimilarity: Any
) -> tuple[dict[str, Any], dict[str, list[Any]], list[Any]]:
    """The array functions' arguments, the labels of their result, and the names of the nests."""
    values = as_array("utility", utility, place_dims(utility))
    on: dict[str, Any] = axes_of(values)
    if "origin" not in on and (cost is not None or allowed is not None):
        origins = on["destination"]
        if cost is not None and dims_of(cost):
            origins = labels_of(as_array("cost", cost, PAIR), "origin")
        on = {"origin": origins} | on
    arguments = {"utility": values.to_numpy(), "allowed": _allowed(allowed, **on)}
    arguments["cost"] = None if cost is None else values_on("cost", cost, **on)
    names = []
    if nests is not None:
        arguments["nests"], names = number_groups("nests", nests, on["destination"])
    if membership is not None:
        shares = as_array("membership", membership, ("destination", "nest"), fill=0.0)
        arguments["membership"] = align("membership", shares, destination=on["destination"]).values
        names = labels_of(shares, "nest")
    if names:
        arguments["dissimilarity"] = values_on("dissimilarity", dissimilarity, nest=names)
    elif nests is not None or dissimilarity != 1:
        raise InputError("`dissimilarity` needs at least one nest.")
    return arguments, on, names


def _preferences(model: Callable[..., Any], *given: Any, home_alone: bool = False) -> xr.DataArray:
    arguments, on, nests = _arguments(*given)
    if home_alone:
        on = {"origin": on["destination"]} | on
        homes = np.array(match(on["origin"], on["destination"]))
        at_home = homes[:, None] == np.arange(len(on["destination"]))
        arguments["nests"] = np.where(at_home, -1, arguments["nests"])
    with naming(**on, nest=nests):
        shares = np.array(model(**arguments))
    return xr.DataArray(shares, on, list(on), "preferences", {"notes": notes_of(*given)})


def logit(
    utility: Labelled, cost: Values | None = None, *, allowed: Labelled | None = None
) -> xr.DataArray:
    """Preferences by multinomial logit; see `jaxmig.choice.logit`.

    Args:
        utility: By destination, or by origin and destination.
        cost: By origin and destination, for every pair.
        allowed: False for the moves outside the choice sets. What is left out is allowed.
    """
    return _preferences(choice.logit, utility, cost, allowed, None, None, 1)


def nested_logit(
    utility: Labelled,
    cost: Values | None = None,
    *,
    nests: Groups,
    dissimilarity: Values,
    allowed: Labelled | None = None,
    home_alone: bool = False,
) -> xr.DataArray:
    """Preferences by nested logit; see `logit` and `jaxmig.choice.nested_logit`.

    Args:
        nests: Each destination's nest, or each nest's list of destinations. The rest stand alone.
        dissimilarity: A number, or one for each nest by name.
        home_alone: Take each origin's own region out of its nest, so that staying is no close
            substitute for any move.
    """
    given = utility, cost, allowed, nests, None, dissimilarity
    return _preferences(choice.nested_logit, *given, home_alone=home_alone)


def cross_nested_logit(
    utility: Labelled,
    cost: Values | None = None,
    *,
    membership: Labelled,
    dissimilarity: Values,
    allowed: Labelled | None = None,
) -> xr.DataArray:
    """Preferences by cross-nested logit; see `logit` and `jaxmig.choice.cross_nested_logit`.

    Args:
        membership: Shares by destination and nest.
        dissimilarity: A number, or one for each nest by name.
    """
    given = utility, cost, allowed, None, membership, dissimilarity
    return _preferences(choice.cross_nested_logit, *given)


def draw_choices(
    key: Seed,
    utility: Labelled,
    cost: Values | None = None,
    *,
    size: int = 1,
    allowed: Labelled | None = None,
    nests: Groups | None = None,
    membership: Labelled | None = None,
    dissimilarity: Values = 1.0,
) -> xr.DataArray:
    """The destinations that `size` persons of each origin choose; see `jaxmig.choice.draw`."""
    arguments, on, names = _arguments(utility, cost, allowed, nests, membership, dissimilarity)
    with naming(**on, nest=names):
        chosen = np.asarray(choice.draw(seeded(key), size=size, **arguments))
    labels = np.array(on.pop("destination"))[chosen]
    return xr.DataArray(labels, on, ["replicate", *on], "destination")
