"""What `jaxmig quota` prints."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ._screen import figure, say, show

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_QUOTAS = {
    "rank": "rank",
    "orig": "origin",
    "dest": "destination",
    "quota": "quota",
    "admitted": "admitted",
    "rejected": "rejected",
    "unfilled": "unfilled",
    "shadow_price": "shadow price",
    "exempt": "exempt returns",
}
_ORIGINS = {
    "region": "origin",
    "turned_away": "turned away",
    "stayers_change": "stay at home",
    "diverted": "go elsewhere",
}
_ARRIVALS = {
    "region": "destination",
    "arrivals_before": "before",
    "arrivals_after": "after",
    "arrivals_change": "change",
}
_ENTROPY = "the entropy rule"
ONE_ROUND = "a lottery of one round"
_ROUNDS = "a lottery in which the rejected may apply again"
_APPLY_AGAIN = (
    "it also counts what one more place changes in other countries, which the rejected try next"
)
_ALL_LEAVE = "some origins have nobody who stays, with whom to compare those who move"
_ODDS = "cuts the odds of moving there rather than staying at home to {} of what people prefer"


def rule_of(options: Mapping[str, Any]) -> str:
    """The rule in words."""
    if options["rule"] == "entropy":
        return _ENTROPY
    diversion = options["diversion"]
    if diversion == 0 or (diversion is None and options["rounds"] == 1):
        return ONE_ROUND
    return _ROUNDS


def price_in_words(name: str, price: float, rule: str, *, stayers: bool = True) -> str:
    """What a shadow price says. `stayers` is whether staying is a choice in every origin.

    Under the entropy rule `n[i, j] / n[i, i]` is `exp(-price)` times the preferred ratio. In one
    round of a lottery that admits the share `c`, one more place goes to the origins by their shares
    `w` of the applicants, so `-price = sum w[i] log(c n0[i, i] / n[i, i])`: the mean of the same
    log odds. In later rounds a place also draws people from other destinations.
    """
    if math.isinf(price):
        return f"The shadow price of {name} is infinite: it is closed, and people want to go there."
    start = f"The shadow price of {price:.3g} for {name}"
    if not stayers or rule == _ROUNDS:
        why = _APPLY_AGAIN if rule == _ROUNDS else _ALL_LEAVE
        return (
            f"{start} says how hard the quota binds, and would be 0 with room for all. Here it is "
            f"a guide only, not a share of the applicants, because {why}. The manual "
            'defines it under "Shadow prices" in docs/quotas.md.'
        )
    odds = _ODDS.format(f"exp(-{price:.3g}) = {100 * math.exp(-price):.3g}%")
    mean = "" if rule == _ENTROPY else ", on average over the applicants"
    return f"{start} means that the quota {odds}{mean}. A quota with room for all has a price of 0."


def summarise(
    result: "xr.Dataset",
    frames: Mapping[str, "pd.DataFrame"],
    rule: str,
    unit: str,
    changes: list[str] | None,
) -> None:
    import numpy as np

    from .. import tables

    when = f" in the period from {result['year0'].item()}" if "year0" in result.coords else ""
    when += f" to {result['year1'].item()}" if "year1" in result.coords else ""
    who = "".join(f", {dim} {label}" for dim, label in tables.parts_of(result).items())
    say(f"Moves{when}{who}, in {unit}. Places are given out by {rule}.")
    total = frames["regions"].sum(numeric_only=True).map(figure)
    say(
        f"Want to move: {total['want_to_leave']}. Move: {total['departures']}. Miss their first "
        f"choice: {total['rejected']}, of whom {total['diverted_here']} go elsewhere."
    )
    ranked = frames["shadow_prices"]
    _show_quotas(" before the change" * bool(changes), ranked)
    if changes:
        _show_change(tables.what_if_question(changes, units=unit), frames["what_if_regions"])
        ranked = frames["what_if_shadow_prices"]
        _show_quotas(" after the change", ranked)
    preferred = result["preferred"].to_numpy()
    stayers = ((np.diagonal(preferred, 0, -2, -1) > 0) | (preferred.sum(-1) == 0)).all()
    prices = ranked["shadow_price"]
    for rows in (ranked[prices == np.inf], ranked[(prices > 1e-9) & (prices < np.inf)]):
        for row in rows.head(1).to_dict("records"):
            name = f"the corridor from {row['orig']} to " if "orig" in row else ""
            name += str(row["dest"])
            words = price_in_words(name, row["shadow_price"], rule, stayers=stayers)
            if row["admitted"] > 0 and row["turned_away"] > 0:
                share = 100 * row["turned_away"] / (row["turned_away"] + row["admitted"])
                words = f"The quota of {name} turns away {share:.3g}% of its applicants. {words}"
            say(f"\n{words}")


def _show_change(question: str, regions: "pd.DataFrame") -> None:
    total = regions.sum(numeric_only=True).map(figure)
    say(f"\n{question}")
    say(
        f"Lose their destination: {total['turned_away']}. Go elsewhere: {total['diverted']}. "
        f"Change in those who stay at home: {total['stayers_change']}."
    )
    for title, key, headings in (
        ("Who is turned away by the change", "turned_away", _ORIGINS),
        ("Where arrivals change", "arrivals_change", _ARRIVALS),
    ):
        changed = regions[regions[key] != 0].sort_values(key, key=abs, ascending=False)
        show(title, changed, headings)


def _show_quotas(when: str, ranked: "pd.DataFrame") -> None:
    """The quotas, without the columns that add nothing."""
    shown = ranked if ranked["exempt"].any() else ranked.drop(columns="exempt")
    show(f"Quotas{when}, from the one that binds hardest", shown, _QUOTAS)
    if (ranked["turned_away"] != ranked["rejected"]).any():
        # Once the diverted fill quotas too, a high price need not mean many refusals.
        most = ranked[ranked["turned_away"] > 0].sort_values("turned_away", ascending=False)
        headings = {name: _QUOTAS[name] for name in ("orig", "dest", "quota")}
        title = f"Refusals{when}, counting those who apply again"
        show(title, most, headings | {"turned_away": "turned away"})
