"""Labelled quotas and blocs as the arrays that `allocate` takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import PAIR
from ..._checks import require
from ..._errors import InputError, listed, naming
from ._align import align, axes_of, match, values_on
from ._convert import as_array
from ._dims import dims_of, place_dims
from ._notes import notes_of
from ._types import Groups, Values


@dataclass(frozen=True)
class Quotas:
    """Quotas on a list of regions. `places`, `blocs` and `pools` go to `allocate` as they are.

    Attributes:
        places: `[destination]` or `[origin, destination]`, after any `leading` dimensions.
        leading: The labels of those dimensions.
        bloc_names: The name of each number in `blocs` and `pools`.
    """

    regions: list[Any]
    places: np.ndarray
    blocs: np.ndarray | None
    pools: np.ndarray | None
    bloc_names: list[Any]
    leading: dict[str, list[Any]]

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions of one set of quotas."""
        return PAIR[2 - (self.places.ndim - len(self.leading)) :]

    @property
    def holders(self) -> list[Any]:
        """Whose quota each destination draws on: its own, or its bloc's."""
        pools = np.full(len(self.regions), -1) if self.pools is None else self.pools
        pairs = zip(self.regions, pools, strict=True)
        return [region if pool < 0 else self.bloc_names[pool] for region, pool in pairs]


def number_groups(
    name: str, groups: Groups, regions: Sequence[Any], *, strict: bool = True
) -> tuple[np.ndarray, list[Any]]:
    """Each region's group as a number, or -1, and the groups' names.

    `groups` maps each member to its group, or each group to a list of its members. A member that
    is not among `regions` is an error if `strict`.
    """
    if isinstance(groups, xr.DataArray):
        groups = groups.to_series()
    if not isinstance(groups, Mapping | pd.Series):
        raise InputError(f"`{name}` must map each country to its group, or each group to a list.")
    pairs = []
    for key, value in groups.items():
        if pd.api.types.is_list_like(value):
            pairs += [(member, key) for member in value]
        elif not pd.isna(value):
            pairs.append((key, value))
    found = match([member for member, _ in pairs], regions)
    unknown = [member for (member, _), i in zip(pairs, found, strict=True) if i is None]
    if unknown and strict:
        raise InputError(
            f"`{name}` has the unknown {listed(unknown)}. The known ones are {listed(regions)}."
        )
    known = [(*pair, i) for pair, i in zip(pairs, found, strict=True) if i is not None]
    names = list(dict.fromkeys(group for _, group, _ in known))
    numbers = np.full(len(regions), -1)
    for member, group, i in known:
        if numbers[i] not in (-1, names.index(group)):
            raise InputError(f"`{name}` has {member} in both {names[numbers[i]]} and {group}.")
        numbers[i] = names.index(group)
    return numbers, names


def uses_quota(blocs: np.ndarray) -> np.ndarray:
    """Which moves count against a quota, given each region's bloc."""
    return ~np.eye(len(blocs), dtype=bool) & ((blocs[:, None] != blocs) | (blocs < 0))


def by_origin(name: str, value: Values | None, regions: Sequence[Any]) -> Any:
    """An option that is None, a number or labelled by origin, as the array functions take it."""
    if value is None or not dims_of(value):
        return value if value is None else np.asarray(value)
    return values_on(name, value, extra="ignore", origin=regions)


def share_out(total: np.ndarray | float, weights: np.ndarray) -> np.ndarray:
    """Split `total` along a new last axis in proportion to `weights`, or evenly without any."""
    weights = np.where(weights.sum(-1, keepdims=True) > 0, weights, 1.0)
    total = np.asarray(total)[..., None]
    bounded = np.isfinite(total)
    shares = weights / weights.sum(-1, keepdims=True)
    return np.where(bounded, np.where(bounded, total, 0) * shares, np.inf)


def align_quotas(
    quota: Values | None,
    blocs: Groups | None,
    regions: Sequence[Any],
    notes: list[str],
    *,
    optional: Sequence[str] = (),
    preferred: np.ndarray | None = None,
    years: int | None = None,
) -> Quotas:
    """Put quotas and blocs on `regions`. What has no quota is unlimited.

    A quota under a bloc's name is shared by its members. It is split among them only for the
    record: in proportion to the applications from outside in `preferred`, or else evenly. Quotas
    whose coordinate `years` gives the time that they are for are scaled to `years`.
    """
    regions = list(regions)
    numbers, names = (None, []) if blocs is None else number_groups("blocs", blocs, regions)
    if clash := [name for name in names if name in regions]:
        raise InputError(f"The bloc {listed(clash)} has the name of a region. Rename it.")
    if quota is None or np.isscalar(quota) or getattr(quota, "ndim", None) == 0:
        quota = dict.fromkeys(regions, np.inf if quota is None else np.asarray(quota).item())
    if isinstance(quota, xr.Dataset) and "quota" in quota:
        quota = quota["quota"]
    dims = place_dims(quota, optional)
    array = as_array("quota", quota, dims, optional=optional, fill=np.inf)
    notes += notes_of(array, blocs)
    if array.dtype.kind not in "iuf":
        raise InputError("`quota` must hold numbers; use inf, or leave out, what is unlimited.")
    on = axes_of(array)
    with naming(**on):
        message = "`quota` must be zero or more"
        require(None, array.to_numpy(), lambda x: x >= 0, message, list(on))
    if years and (own_years := int(array.coords.get("years", years))) != years:
        notes.append(f"Scaled the quotas from {own_years} years to the flows' {years}.")
        array = array * (years / own_years)

    given = on["destination"]
    found = match(given, names) if names else [None] * len(given)
    shared = {label: i for label, i in zip(given, found, strict=True) if i is not None}
    own = array.drop_sel(destination=list(shared)).astype(float)
    labels: dict[str, Any] = dict.fromkeys(dims, regions)
    places = align("quota", own, fill=np.inf, **labels).to_numpy().copy()
    pools = np.full(len(regions), -1) if shared else None
    for label, number in shared.items():
        assert pools is not None
        members = numbers == number
        limited = np.isfinite(places).reshape(-1, len(regions)).any(0)
        if both := [regions[j] for j in np.flatnonzero(members & limited)]:
            raise InputError(
                f"`quota` has both the bloc {label} and its member {listed(both)}. Give the bloc "
                "one quota, or its members their own."
            )
        total = array.sel(destination=label).astype(float)
        demand = np.ones((len(regions),) * 2) if preferred is None else preferred
        demand = (demand * ~members[:, None])[:, members]
        if dims == PAIR:
            total = align("quota", total, fill=np.inf, origin=regions)
        places[..., members] = share_out(
            total.to_numpy(), demand if dims == PAIR else demand.sum(0)
        )
        pools[members] = number
    leading = {dim: along for dim, along in on.items() if dim not in dims}
    return Quotas(regions, places, numbers, pools, names, leading)
