"""One country's flows on the screen."""

from typing import TYPE_CHECKING

from ._screen import say

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_BIRTHPLACES = 6


def _rows(moves: "xr.DataArray", country: str) -> "pd.DataFrame":
    """The natives, the main birthplaces and the rest, by period."""
    import pandas as pd

    table = pd.DataFrame(moves.T.to_numpy(), moves["birthplace"].to_numpy())
    foreign = table.drop(country)
    totals = foreign.sum(axis=1)
    main = totals[totals >= 0.5].nlargest(_BIRTHPLACES).index
    rows = {"all": table.sum(), "  natives": table.loc[country]}
    rows |= {f"  born in {place}": foreign.loc[place] for place in main}
    if (rest := foreign.drop(main).sum()).sum() >= 0.5:
        rows["  born elsewhere"] = rest
    return pd.DataFrame(rows).T


def show_countries(moves: "xr.Dataset") -> None:
    """For each country of `tables.country_flows`, its arrivals and departures by period."""
    import pandas as pd

    from .. import io

    who = f"{moves['sex'].item()}s" if "sex" in moves.coords else "persons"
    places = moves["birthplace"].to_numpy().tolist()
    for number, country in enumerate(moves["region"].to_numpy().tolist()):
        own = moves.sel(region=country).dropna("year0", how="all")
        came, left = _rows(own["arrivals"], country), _rows(own["departures"], country)
        last = {
            "Foreign-born who go home": own["homeward"].sum("birthplace").to_numpy(),
            "Net migration": came.loc["all"] - left.loc["all"],
        }
        came = came.rename({"all": "Arrivals", "  natives": "  natives who return"})
        table = pd.concat([came, left.rename({"all": "Departures"}), pd.DataFrame(last).T])
        table.columns = [
            f"{a}-{b}" for a, b in zip(own["year0"].data, own["year1"].data, strict=True)
        ]
        name = io.country_name(country) if io.are_countries(places) else country
        say(
            "\n" * bool(number) + f"Moves into and out of {name}, in {who} over each whole period, "
            f"by {moves.attrs['method']}"
        )
        print(table.to_string(float_format="{:z,.0f}".format))
