"""The six world regions of Willekens (2022)."""

import numpy as np
import xarray as xr

_REGIONS = ["EU+", "USCan", "LatAm", "Africa", "Asia", "Rest"]

_TABLE_B11 = [
    [489.252, 2.052, 0.495, 0.756, 1.466, 1.425],
    [0.804, 298.729, 1.734, 0.096, 1.140, 0.153],
    [0.676, 6.214, 519.123, 0.006, 0.141, 0.025],
    [2.174, 0.721, 0.022, 809.694, 0.712, 0.118],
    [2.663, 4.118, 0.133, 0.394, 3713.307, 3.767],
    [2.136, 0.466, 0.030, 0.032, 1.588, 254.179],
]
_TABLE_B9 = [
    [514.315, 1.283, 0.905, 1.329, 2.018, 1.718],
    [1.385, 355.589, 2.920, 0.331, 2.102, 0.434],
    [1.569, 4.912, 649.472, 0.014, 0.129, 0.079],
    [2.709, 1.128, 0.021, 1337.940, 0.978, 0.133],
    [5.734, 5.490, 0.215, 0.893, 4608.901, 3.471],
    [1.843, 0.343, 0.030, 0.084, 1.902, 257.531],
]


def six_regions() -> xr.Dataset:
    """The inputs of the quota model in Willekens (2022), section 3.3, in millions of persons.

    | Variable | Meaning |
    |---|---|
    | `table` | Residence at the start and end of 1995-2000 and 2015-20, stayers included. |
    | `population` | The origins' totals of 2015-20. |
    | `preferences` | The shares in each row of 1995-2000. |
    | `quota` | The population of 2020 less those who prefer to stay. |

    The source is Tables B.11 and B.9, from UN populations and Abel and Cohen's (2019) estimates.
    """
    past, recent = np.array(_TABLE_B11), np.array(_TABLE_B9)
    population = recent.sum(1)
    preferences = past / past.sum(1, keepdims=True)
    return xr.Dataset(
        {
            "table": (("year0", "origin", "destination"), np.stack([past, recent])),
            "population": ("origin", population),
            "preferences": (("origin", "destination"), preferences),
            "quota": ("destination", recent.sum(0) - population * preferences.diagonal()),
        },
        coords={"year0": [1995, 2015], "origin": _REGIONS, "destination": _REGIONS},
        attrs={"units": "millions of persons", "source": "Willekens (2022), Tables B.9 and B.11"},
    )
