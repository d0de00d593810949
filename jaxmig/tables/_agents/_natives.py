"""Returning natives in the walk: who they are, and whether they need a place."""

import numpy as np
import xarray as xr

from .._core import Values, are_exempt, returning_shares
from ._population import People


def _by_birthplace(
    counts: np.ndarray, preferences: np.ndarray, returning: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Preferences `[birthplace, origin, destination]` under which only natives make the returns.

    Each corridor keeps its expected moves, unless there are too few natives to make them.
    """
    places = np.arange(len(counts))
    home, abroad = places[:, None] == places, np.maximum(counts, 1)
    residents = counts.sum(0)
    moves = np.where(home, 0, residents[:, None] * preferences)
    others = moves * (1 - returning) / np.maximum(residents[:, None] - counts.T, 1)
    others /= np.maximum(others.sum(1, keepdims=True), 1)
    wanted = (moves * returning).T  # [birthplace, residence]
    chance = np.minimum(wanted / abroad, 1 - (others.sum(1) - others.T))
    if (lost := (wanted - chance * counts).sum()) > max(0.5, 1e-3 * wanted.sum()):
        notes.append(
            f"Left out {lost:,.0f} of the {wanted.sum():,.0f} returns in the flows: too few "
            "natives live in the countries that they return from."
        )
    shares = np.repeat(others[None], len(places), 0)
    shares[places, :, places] = chance
    shares[:, places, places] = np.maximum(1 - shares.sum(2), 0)
    return shares


def exemption(
    people: People,
    table: xr.DataArray,
    given: object,
    asked: bool | None,
    returns: Values | None,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray | str | None]:
    """The walk's `preferences` and `exempt`, from the preferences as `given` and as a `table`."""
    preferences = table.to_numpy()
    returning = returning_shares(given, returns, people.regions, notes)
    born = people.by == "birthplace" and people.groups == people.regions
    asked = returning is not None if asked is None else asked
    if not are_exempt(asked, returning is not None or born, notes):
        return preferences, None
    if returning is None:
        if preferences.ndim == 2:
            notes.append(
                "The preferences are the same for every birthplace, so few of the movers are "
                "natives who return. Flows by birthplace or by type of move tell their real share."
            )
        return preferences, "natives"
    if born and preferences.ndim == 2 and people.counts.sum() > np.trace(people.counts):
        return _by_birthplace(people.counts, preferences, returning, notes), "natives"
    return preferences, returning
