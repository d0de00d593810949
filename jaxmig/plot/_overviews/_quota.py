"""An allocation in two panels."""

import xarray as xr
from matplotlib.axes import Axes

from ... import tables
from .._bars import corridors, shadow_prices, substitution
from .._figure import panels


def allocation(result: xr.Dataset) -> Axes:
    """The shadow prices, beside those turned away or what a what-if changes."""
    changed = "change" in result
    ranked = tables.rank_quotas(result)
    left, right = panels(2)
    if len(ranked):
        names = ranked["dest"].astype(str)
        names = ranked["orig"].astype(str) + " → " + names if "orig" in ranked else names
        prices = ranked["shadow_price"].set_axis(names).rename_axis("destination")
        shadow_prices(prices, ax=left, title="Which quota binds hardest")
    else:
        corridors(result["flows"][-1] if changed else result["flows"], ax=left, title="Flows")
    if changed:
        substitution(result["change"], level=result["level"], ax=right, title="What changes")
    else:
        corridors(result["rejected"], ax=right, title="Who is turned away", label="Rejected")
    return left
