"""Distances between places, and the offset that follows from them."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ..._axes import PAIR
from ..._checks import require
from ..._errors import InputError, listed, naming
from ..._notes import to_check
from .._core import Label, Labelled, as_array, labels_of, values_on, with_successors

EARTH_RADIUS = 6371.0  # km


def great_circle_distances(
    coordinates: xr.Dataset | pd.DataFrame | Mapping[str, Labelled],
) -> xr.DataArray:
    """Kilometres by origin and destination, from `lat` and `lon` in degrees by region."""
    lat = as_array("lat", coordinates["lat"], ("region",))
    regions = labels_of(lat, "region")
    with naming(region=regions):
        require(
            None, lat.data, lambda x: ~(abs(x) > 90), "`lat` must be from -90 to 90", ["region"]
        )
    north, east = np.radians([lat.data, values_on("lon", coordinates["lon"], region=regions)])
    half = np.sin((north[:, None] - north) / 2) ** 2
    half += np.outer(np.cos(north), np.cos(north)) * np.sin((east[:, None] - east) / 2) ** 2
    distance = 2 * EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(half, 1)))
    return xr.DataArray(distance, {"origin": regions, "destination": regions}, name="distance")


def _fill(distance: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """A neutral value for each missing pair: the geometric mean of its known end's distances."""
    known = np.isfinite(distance) & ~np.eye(len(distance), dtype=bool)
    logs = np.log(np.where(known, distance, 1))
    overall = logs.sum() / known.sum()
    typical = np.where(known.any(1), logs.sum(1) / np.maximum(known.sum(1), 1), overall)
    return np.where(missing, np.exp(typical[:, None] + typical - overall), distance)


def distance_offset(distance: Labelled, regions: Iterable[Label]) -> xr.DataArray:
    """The offset 1 / distance between these regions, for `flows_from_stocks`.

    A pair given in one direction holds for both. A country that is missing takes the distances of
    the state that it was part of, and any other missing pair a typical one, each with a note. A
    region's distance to itself, where it is missing or zero, is half that to its nearest neighbour.
    So the flows do not depend on the unit of distance.
    """
    regions, notes = list(regions), []
    given = as_array("distance", distance, PAIR, fill=np.nan)
    distance = with_successors("distance", given, regions, notes)
    table = values_on(
        "distance", distance, fill=np.nan, extra="ignore", origin=regions, destination=regions
    ).astype(float)
    table, own = np.where(np.isnan(table), table.T, table), np.eye(len(regions), dtype=bool)
    with naming(origin=regions, destination=regions):
        message = "Distances between two places must be positive"
        require(None, np.where(own, 1, table), lambda x: ~(x <= 0), message, PAIR)
    missing = np.isnan(table) & ~own
    if not np.isfinite(table[~own]).any():
        raise InputError(f"The distances have no pair of {listed(regions)}.")
    if missing.any():
        absent = [regions[i] for i in np.flatnonzero((missing | own).all(1))]
        whole = ", among them all those of {absent}" if absent else ""
        notes.append(
            to_check(
                f"{{count:,}} corridors have no distance{whole}. Each got a made-up one that is "
                "typical of its two ends. Add the true ones, or give coordinates.",
                count=int(missing.sum()),
                absent=absent,
            )
        )
        table = _fill(table, missing)
    nearest = np.where(own, np.inf, table).min(1)
    table[own] = np.where(table[own] > 0, table[own], np.where(nearest < np.inf, nearest / 2, 1))
    coords = {"origin": regions, "destination": regions}
    return xr.DataArray(1 / table, coords, name="offset", attrs={"notes": notes})
