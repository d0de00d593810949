"""Which moves are natives' returns, and whether quotas count them.

A table of flows or preferences carries what is known of this as its coordinate `returning`: the
share of each corridor's movers who go back to their country of birth.
"""

from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from ..._axes import PAIR
from ..._checks import require
from ..._errors import InputError, naming, worded
from ..._notes import finding, to_check
from ._align import labels_of, match, values_on
from ._dims import dims_of
from ._flow_table import as_flows, select_period, start_of
from ._types import Labelled, Values

_TELLING = ("type", "birthplace")


class ReturnOptions(TypedDict, total=False):
    """Whether returning natives are exempt from quotas, and their share of the movers."""

    exempt_returns: bool | None
    returns: Values | None


def _returns(table: xr.DataArray) -> xr.DataArray | None:
    """The returns of a table that is by type of move or by birthplace, and by no period."""
    if "type" in table.coords:
        kinds = table["type"].astype(str).str.lower()
        if kinds.isin(["outward", "return", "transit", "onward"]).all():
            return table.where(kinds == "return", 0)
    if "birthplace" not in table.coords:
        return None
    by_birthplace = table if "birthplace" in table.dims else table.expand_dims("birthplace")
    homes = match(labels_of(by_birthplace, "birthplace"), labels_of(table, "destination"))
    going_home = [[home == j for j in range(table.sizes["destination"])] for home in homes]
    return by_birthplace.where(xr.DataArray(going_home, dims=("birthplace", "destination")), 0)


def one_period(flows: Labelled, year0: int | None, name: str = "flows") -> xr.DataArray:
    """The flows `[origin, destination]` of one period, with `returning` if the table tells it."""
    split = select_period(as_flows(name, flows, keep=_TELLING), year0, strict=True)
    table, returns = as_flows(name, split), _returns(split)
    if returns is None:
        return table
    persons = returns.sum([dim for dim in returns.dims if dim not in PAIR]).transpose(*PAIR)
    shares = (persons / table.where(table > 0)).fillna(0).clip(0, 1)
    return table.assign_coords(returning=(PAIR, shares.to_numpy()))


def returning_shares(
    table: object, returns: Values | None, regions: Sequence[Any], notes: list[str]
) -> np.ndarray | None:
    """The shares that `returns` gives, or else `table`, as `[origin, destination]`, if any."""
    if not isinstance(returns, float | int | None) and dims_of(returns):
        flows = as_flows("returns", returns, keep=_TELLING)
        start = start_of(table) if isinstance(table, xr.DataArray) else None
        start = start if "year0" in flows.dims and start in labels_of(flows, "year0") else None
        table = one_period(flows, start, "returns")
        returns = None if "returning" in table.coords else table
        if (start := start_of(table)) is not None:
            notes.append(f"The shares of returns are those of the period from {start}.")
    if returns is None and isinstance(table, xr.DataArray) and "returning" in table.coords:
        returns = table["returning"].reset_coords(drop=True)
    if returns is None:
        return None
    on: dict[str, Any] = dict.fromkeys(PAIR, regions)
    shares = values_on("returns", returns, fill=0.0, extra="ignore", **on).astype(float)
    message = f"{worded('`returns`')} must be shares from 0 to 1, or flows by type or birthplace"
    with naming(**on):
        return require(shares, shares, lambda x: (x >= 0) & (x <= 1), message, PAIR)


def are_exempt(asked: bool | None, known: bool, notes: list[str]) -> bool:
    """Whether returning natives are exempt: as asked, or else if it is `known` who they are."""
    remedy = f"give flows by birthplace or by type of move, or {worded('`returns`')}"
    if asked and not known:
        raise InputError(f"To exempt returning natives, their moves must be known: {remedy}.")
    if known and asked is not False:
        notes.append("Returning natives are exempt: they all move, and use no place of a quota.")
        return True
    remedy = f"give {worded('`exempt_returns=True`')}" if known else remedy
    kind = finding if asked is False else to_check
    notes.append(kind(f"Returning natives count against the quotas. To exempt them, {remedy}."))
    return False


def exempt_shares(
    table: object, regions: Sequence[Any], options: ReturnOptions, notes: list[str]
) -> np.ndarray | None:
    """The `exempt` of `allocate` for this table of flows or preferences, with a note."""
    shares = returning_shares(table, options.get("returns"), regions, notes)
    return shares if are_exempt(options.get("exempt_returns"), shares is not None, notes) else None
