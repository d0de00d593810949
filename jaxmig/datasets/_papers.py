"""Small tables from Abel (2012) and Willekens (2008)."""

import numpy as np
import xarray as xr


def abel_example(*, natural_change: bool = False) -> xr.Dataset:
    """The four-region stock tables of Abel (2012), in persons: Table 1, or Tables 5 and 6.

    Args:
        natural_change: Whether to give the example that has births and deaths.

    Returns:
        `start` and `end` by birthplace and residence, and `births` and `deaths` by residence.
    """
    start = [[1000, 100, 10, 0], [55, 555, 50, 5], [80, 40, 800, 40], [20, 25, 20, 200]]
    end = [[950, 100, 60, 0], [80, 505, 75, 5], [90, 30, 800, 40], [40, 45, 0, 180]]
    births = deaths = [0, 0, 0, 0]
    if natural_change:
        end = [[1060, 60, 10, 10], [45, 540, 40, 0], [70, 75, 770, 70], [30, 30, 20, 230]]
        births, deaths = [80, 20, 40, 60], [70, 30, 50, 10]
    table = ("birthplace", "residence")
    return xr.Dataset(
        {
            "start": (table, start),
            "end": (table, end),
            "births": ("residence", births),
            "deaths": ("residence", deaths),
        },
        coords={axis: list("ABCD") for axis in table},
        attrs={"source": "Abel (2012), Tables 1, 5 and 6"},
    ).astype(float)


def us_regions() -> xr.DataArray:
    """Migration between four US regions in 1975-80 and 1980-85, with stayers, in thousands.

    From Willekens (2008), Table 6.1, after Rogers and others (2003).
    """
    regions = ["Northeast", "Midwest", "South", "West"]
    earlier = [
        [43123, 462, 1800, 753],
        [350, 51136, 1845, 1269],
        [695, 1082, 67095, 1141],
        [287, 677, 1120, 37902],
    ]
    later = [
        [44845, 379, 1387, 473],
        [326, 52311, 1954, 1144],
        [651, 855, 68742, 1024],
        [237, 669, 1085, 40028],
    ]
    return xr.DataArray(
        np.array([earlier, later], float),
        coords={"year0": [1975, 1980], "origin": regions, "destination": regions},
        name="flow",
        attrs={"source": "Willekens (2008), Table 6.1"},
    )
