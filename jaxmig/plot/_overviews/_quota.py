"""An allocation in two panels, or what a change of quota does in up to four."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from ... import tables
from .._bars import corridors, shadow_prices, substitution
from .._figure import panels
from .._inputs import migrants
from .._style import compact, footnote
from .._subject import asking, bare, heading, subject

_PRICE = "Shadow price (the higher, the harder the quota binds)"


def allocation(result: xr.Dataset) -> Axes:
    """The shadow prices, beside those turned away or what a what-if changes."""
    about, rule = subject(result), result.attrs.get("rule")
    words = [*about, *[f"{rule} rule"] * bool(rule)]
    result, unit = bare(result), result.attrs.get("units", "")
    if "change" in result:
        return _what_if(result, words, unit)
    prices = _prices(result)
    if not len(prices):
        (ax,) = panels(title=heading("No quotas", about))
        return corridors(result["flows"], ax=ax, title="Flows", label=_counted(unit))
    left, right = panels(2, title=heading("Quotas", words))
    shadow_prices(prices, ax=left, label=_PRICE, title="Which quota binds hardest")
    _explain(left, prices, result)
    label = f"{_counted(unit)} who miss their first choice"
    corridors(result["rejected"], ax=right, title="Who is turned away", label=label)
    return left


def _what_if(result: xr.Dataset, words: list[str], unit: str) -> Axes:
    change = result["change"]
    before, after = (_prices(result.sel(scenario=name, drop=True)) for name in ("before", "after"))
    diverted = result["substitution"].clip(0).sum("origin")
    what = tables.what_if_question(result.attrs.get("what_if", []), units=unit)
    within = f", in {unit.lower()}" * bool(unit)
    priced = before.index.union(after.index, sort=False)
    axes = panels(2 + bool(len(priced)) + bool(diverted.any()), title=asking(what, words))

    # Small changes are summed here, since the diverted have a panel and a scale of their own.
    top = _visible(migrants(change).sum("origin").to_numpy(), 0.1)
    label = f"Change in immigrants or stayers{within}"
    substitution(change, top=top, ax=axes[0], label=label, title="What changes")
    label = f"Change in the flow{within}"
    top = _visible(migrants(change).fillna(0).to_numpy(), 0.01)
    corridors(change, top=top, ax=axes[1], label=label, title="Which flows change most")
    if diverted.any():
        label = f"{_counted(unit)}, {compact(float(diverted.sum()))} in all"
        substitution(diverted, ax=axes[2], label=label, title="Where those who go elsewhere arrive")
        if ((diverted > 0) & (result["shadow_price"][-1] > 0)).any():
            footnote(axes[2], "Where a quota is full, they take the places of others.", more=True)
    if len(priced):
        before, after = (prices.reindex(priced, fill_value=0) for prices in (before, after))
        title = "Shadow prices before and after the change"
        shadow_prices(after, before=before, top=15, ax=axes[-1], label=_PRICE, title=title)
        moved = (after - before).abs().replace(np.inf, np.nan).nlargest(1).index
        _explain(axes[-1], after[moved], result.sel(scenario="after"))
    return axes[0]


def _counted(unit: str) -> str:
    """An allocation is in the units of its inputs, so none is claimed unless the result says it."""
    return unit.capitalize() or "Number"


def _visible(values: np.ndarray, share: float) -> int:
    """How many bars to draw: those longer than a share of the longest, up to 15."""
    return int(np.clip((np.abs(values) > share * np.abs(values).max()).sum(), 1, 15))


def _prices(result: xr.Dataset) -> pd.Series:
    """The price of each quota, under the name of its holder or its corridor."""
    ranked = tables.rank_quotas(result)
    names = ranked["dest"].astype(str)
    names = ranked["orig"].astype(str) + " → " + names if "orig" in ranked else names
    return ranked["shadow_price"].set_axis(names).rename_axis("destination")


def _explain(ax: Axes, prices: pd.Series, result: xr.Dataset) -> None:
    """Say in words what the highest of these prices means."""
    price = prices[np.isfinite(prices)].max()
    elsewhere = migrants(result["dissatisfied"]).sum() > 0
    # The price is a log odds ratio, unless a lottery lets the rejected apply again.
    if price > 0 and (result.attrs.get("rule") == "entropy" or not elsewhere):
        text = (
            f"A price of {compact(price)} means that the quota cuts the odds of moving there, "
            f"rather than staying, to {compact(100 * np.exp(-price), 2)}% of what people prefer."
        )
    else:
        text = "A price says how much closer one more place brings the moves to what people prefer."
    footnote(ax, text, more=True)
