"""An allocation as flat tables, for reading and for files."""

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import PAIR
from ..._errors import InputError
from .._core import meaning


def _outcome(result: xr.Dataset) -> xr.Dataset:
    if "shadow_price" not in getattr(result, "data_vars", ()) or "applications" not in result:
        raise InputError("`result` must come from `tables.allocate` or `tables.what_if`.")
    return result.sel(scenario="after", drop=True) if "scenario" in result.dims else result


def rank_quotas(result: xr.Dataset) -> pd.DataFrame:
    """The quotas from the one that binds hardest down, with their shadow prices.

    Args:
        result: From `allocate`, or from `what_if`, whose scenario `"after"` is then used.

    Returns:
        One row for each limited quota, and one for a quota that a bloc shares: `rank`, (`orig`,)
        `dest`, `quota`, `admitted`, `rejected`, `unfilled` and `shadow_price`; then `turned_away`,
        which adds the refusals of later rounds to `rejected`, and the `exempt`, who use no place.
    """
    result = _outcome(result)
    by_corridor = "origin" in result["quota"].dims
    later = [name for name in ("turned_away", "exempt") if name in result]
    persons = result[["rejected", *later]]
    persons = persons if by_corridor else persons.sum("origin")
    frame = result[["quota", "unfilled", "shadow_price"]].assign(persons).to_dataframe()
    frame = frame.reset_index()
    limited = np.isfinite(frame["quota"])
    frame = frame[limited & (frame["origin"] != frame["destination"]) if by_corridor else limited]
    frame = frame.rename(columns={"origin": "orig", "holder": "dest"})
    keys = ["orig", "dest"] if by_corridor else ["dest"]
    totals = dict.fromkeys(("quota", "rejected", "unfilled"), "sum") | {"shadow_price": "max"}
    totals |= dict.fromkeys(later, "sum")
    frame = frame.groupby(keys, sort=False).agg(totals).reset_index()
    frame.insert(len(keys) + 1, "admitted", frame["quota"] - frame["unfilled"])
    frame = frame.sort_values("shadow_price", ascending=False, kind="stable", ignore_index=True)
    frame.insert(0, "rank", frame["shadow_price"].rank(method="min", ascending=False).astype(int))
    return frame


def _by_region(result: xr.Dataset, **columns: xr.DataArray | np.ndarray) -> pd.DataFrame:
    values = {name: np.asarray(column) for name, column in columns.items()}
    return pd.DataFrame({"region": result["origin"].to_numpy(), **values})


def _by_corridor(result: xr.Dataset, **columns: xr.DataArray) -> pd.DataFrame:
    frame = xr.Dataset(columns).reset_coords(drop=True).to_dataframe(PAIR)
    frame = frame.rename_axis(["orig", "dest"]).reset_index()
    frame = frame[frame["orig"] != frame["dest"]].reset_index(drop=True)
    return frame.assign(**{name: on.values.item() for name, on in meaning(result).items()})


def quota_tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The tables that `jaxmig quota` writes, by name, from `allocate` or `what_if`.

    `regions`, `flows` and `shadow_prices` describe the quotas as given. A what-if adds
    `what_if_regions`, `what_if_flows` and `what_if_shadow_prices`.
    """
    after = _outcome(result)
    base = result.sel(scenario="before", drop=True) if "scenario" in result.dims else result
    kept_home = np.diagonal(base["dissatisfied"])
    diverted = base["dissatisfied"] * (1 - np.eye(len(kept_home)))
    tables = {
        "regions": _by_region(
            base,
            population=base["preferred"].sum("destination"),
            want_to_leave=base["applications"].sum("destination"),
            departures=base["departures"],
            kept_home=kept_home,
            diverted_here=diverted.sum("destination"),  # by origin, as in the release
            applications=base["applications"].sum("origin"),
            rejected=base["rejected"].sum("origin"),
            arrivals=base["arrivals"],
            satisfied=base["satisfied"].sum("origin"),
            dissatisfied=base["dissatisfied"].sum("origin"),
            next_population=base["population"],
            **{
                name: base[name].sum("origin") for name in ("turned_away", "exempt") if name in base
            },
            diverted_arrivals=diverted.sum("origin"),
        ),
        "flows": _by_corridor(
            base,
            flow=base["flows"],
            **{name: base[name] for name in ("applications", "rejected", "recruitment")},
        ),
        "shadow_prices": rank_quotas(base),
    }
    if "change" not in result:
        return tables
    change = result["change"].to_numpy()
    stayers = np.diagonal(change)
    moves = change - np.diag(stayers)
    flows = _by_corridor(
        base,
        before=base["flows"],
        after=after["flows"],
        **{name: result[name] for name in ("change", "level", "substitution")},
    )
    flows = flows[flows["change"] != 0]
    return tables | {
        "what_if_regions": _by_region(
            base,
            arrivals_before=base["arrivals"],
            arrivals_after=after["arrivals"],
            arrivals_change=_net(moves),
            turned_away=np.maximum(-moves, 0).sum(1),
            stayers_change=stayers,
            diverted=result["diverted"],
            population_change=_net(change),
        ),
        "what_if_flows": flows.sort_values("change", key=abs, ascending=False, ignore_index=True),
        "what_if_shadow_prices": rank_quotas(after),
    }


def _net(change: np.ndarray) -> np.ndarray:
    """Column sums, without the rounding left where gains and losses cancel, as at a full quota."""
    net = change.sum(0)
    return np.where(abs(net) <= 1e-6 * abs(change).sum(0), 0, net)
