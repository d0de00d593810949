"""The cohort of Willekens's paper on migration and complexity."""

import xarray as xr


def four_countries() -> xr.Dataset:
    """The virtual cohort of Willekens's complexity paper, sections 3 and 4.

    Returns:
        `population` [skill, region]: 10,000 persons aged 15, all in A, a fifth of them highly
        skilled. `utilities` [skill, destination]: B attracts the moderately skilled and D the
        highly skilled. By skill, its `share` and the fields of `jaxmig.agents.StagedDecision`.
    """
    return xr.Dataset(
        {
            "population": (("skill", "region"), [[8000, 0, 0, 0], [2000, 0, 0, 0]]),
            "utilities": (("skill", "destination"), [[0.0, 2, 0, 0], [0, 0, 0, 2]]),
            "share": ("skill", [0.8, 0.2]),
            "attitude_share": ("skill", [0.3, 0.8]),
            "attitude_age": ("skill", [18.0, 18.0]),
            "attitude_sd": ("skill", [4.0, 2.0]),
            "planning_rate": ("skill", [0.25, 0.25]),
            "abandon_rate": ("skill", [0.1, 0.1]),
            "departure_rate": ("skill", [0.3, 0.7]),
        },
        {"skill": ["moderate", "high"], "region": list("ABCD"), "destination": list("ABCD")},
    )
