"""What `jaxmig flows --net` writes and shows."""

from typing import TYPE_CHECKING, Any

from ._screen import say, show

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_CLOSED = ("da_min_closed", "da_pb_closed")
_LARGEST = 5


def net_rows(comparison: "xr.Dataset") -> "pd.DataFrame":
    """A row for each method, period, sex and country."""
    from ..io import tidy_frame

    names = [name for name, array in comparison.items() if "region" in array.dims]
    return tidy_frame(comparison[names].rename(estimator="method")).dropna(subset="estimated")


def show_net(comparison: "xr.Dataset") -> None:
    """How well each method agrees in each period, and where it does so least."""
    from ..io import tidy_frame

    def dated(frame: "pd.DataFrame", columns: dict[str, str]) -> "pd.DataFrame":
        frame = frame.assign(period=frame["year0"].astype(str) + "-" + frame["year1"].astype(str))
        keys = [key for key in ("method", "period", "sex") if key in frame]
        return frame[[*keys, *columns]].rename(columns=columns)

    summary = {"countries": "countries", "correlation": "r of counts"}
    summary |= {"rate_correlation": "r of rates", "slope": "slope", "mean_rate_gap": "mean gap"}
    say(
        "\nThe flows' net migration, beside the reference: the change in each country's population "
        "that its births and deaths do not explain"
    )
    frame = dated(tidy_frame(comparison[list(summary)].rename(estimator="method")), summary)
    widths: dict[Any, int] = {name: len(name) + 1 for name in summary.values()}
    print(frame.to_string(index=False, float_format="{:.3f}".format, na_rep="-", col_space=widths))
    say(
        "\nr is the correlation over the countries. The slope is that of a robust regression of "
        "the estimated rates on the reference's. Rates and the mean gap are per 1,000 a year."
    )
    if closed := [name for name in _CLOSED if name in comparison["estimator"]]:
        say(
            f"For {' and '.join(closed)}, agreement is by construction and no evidence: a closed "
            "method is fitted to these same populations, births and deaths."
        )
    columns = {name: name for name in ("estimated", "reference", "gap")}
    gaps = net_rows(comparison).sort_values("gap", key=abs, ascending=False)
    for method in comparison["estimator"].values:
        own = gaps[gaps["method"] == method].head(_LARGEST).round(0)
        shown = dated(own, {"region": "country", **columns}).drop(columns="method")
        show(f"The largest gaps of {method}, in persons", shown)
