"""The arrivals and departures of single countries, by birthplace."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ... import flows as arrays
from ..._checks import check_option
from ..._errors import InputError, listed
from ..._notes import dated
from ...flows import FITTED
from .._core import Labelled, Merges, among, labels_of, match, notes_of, parts_of, to_dataset
from ._caveats import balance_check, doubtful_corridors, stock_caveats
from ._distance import distance_offset
from ._estimate import account_notes
from ._stocks import as_stocks, final_targets, period_stocks
from ._world import METHODS, chosen_periods, estimate_period, in_part, under_open_balance

_MOVES = ("arrivals", "departures", "homeward")


@jax.jit
def _by_birthplace(estimate: arrays.FlowEstimate, country: int) -> jax.Array:
    """`_MOVES` by birthplace. One birthplace's table is held at a time, and never the cube."""
    places = jnp.arange(estimate.flows.shape[-1])

    def moves(birthplace: jax.Array) -> jax.Array:
        table = estimate.by_birthplace(birthplace)
        came, left = (
            jnp.where(places == country, 0, x) for x in (table[:, country], table[country])
        )
        return jnp.stack([came.sum(), left.sum(), left[birthplace]])

    return jax.lax.map(moves, places).T


def country_flows(
    stocks: Labelled,
    demography: xr.Dataset,
    countries: Any | Sequence[Any],
    *,
    method: str = "da_pb_closed",
    periods: Sequence[int] | None = None,
    sex: str | Sequence[str] | None = None,
    merge: Merges | None = None,
    distance: Labelled | None = None,
) -> xr.Dataset:
    """Who arrives in some countries and who leaves them. This is `jaxmig flows --of`.

    The other arguments are those of `estimate_flows`. Two sexes are estimated apart, and added.

    Returns:
        Persons by year0, region and birthplace: `arrivals`, `departures`, and `homeward`, the
        departures to the country of birth. `returns` has the natives among the arrivals, by year0
        and region. A period in which a country has no data is NaN. The notes include its `caveats`.
    """
    check_option("method", method, list(METHODS))
    table, targets = as_stocks(stocks), final_targets(merge or {})
    known = [*labels_of(table, "residence")]
    known += [
        target for target in dict.fromkeys(targets.values()) if match([target], known) == [None]
    ]
    asked = list(countries) if isinstance(countries, list | tuple) else [countries]
    if unknown := [one for one in asked if match([one], known) == [None]]:
        raise InputError(f"The stocks have no {listed(unknown)}. They have {listed(known)}.")
    asked = among(asked, known)
    spans = chosen_periods(labels_of(table, "year"), periods)
    sexes = [sex] if sex is None or isinstance(sex, str) else list(dict.fromkeys(sex)) or [None]
    moves = np.full((len(_MOVES), len(spans), len(asked), len(known)), np.nan)
    notes: dict[str, list[str]] = {}
    about: dict[str, Any] = {}
    doubtful: dict[str, float] = {}
    for (number, (start, end)), one in itertools.product(enumerate(spans.items()), sexes):
        which = f"{start}-{end}" + f" {one}" * (len(sexes) > 1)
        with in_part(which):
            given = period_stocks(table, demography, start, end, sex=one, merge=merge)
            places, offset = labels_of(given, "residence"), None
            if distance is not None and METHODS[method][0] in FITTED:
                offset = distance_offset(distance, places)
            found = estimate_period(given, method, offset)
        own = notes[which] = notes_of(given, offset)
        own += account_notes(found.account, places) if found.account else []
        opened = under_open_balance(given, method, offset)
        for k, at in enumerate(match(asked, places)):
            if at is None:
                continue
            moves[:, number, k] = np.nan_to_num(moves[:, number, k])
            moves[:, number, k][:, np.array(match(places, known))] += np.asarray(
                _by_birthplace(found, at)
            )
            if opened is not None:
                doubtful |= doubtful_corridors(np.asarray(found.flows), opened, places, which, at)
        about = parts_of(given) if len(sexes) == 1 else {}
    for place, own_moves in zip(asked, np.moveaxis(moves, 2, 0), strict=True):
        if np.isnan(own_moves).all():
            raise InputError(
                f"There are no flows of {place}: it lacks stocks or demography, or was merged."
            )
    dims = ("year0", "region", "birthplace")
    variables: dict[str, Any] = {name: (dims, x) for name, x in zip(_MOVES, moves, strict=True)}
    variables["returns"] = (dims[:2], moves[0][:, range(len(asked)), match(asked, known)])
    about |= {"year0": list(spans), "year1": ("year0", list(spans.values()))}
    general = notes_of(stocks, demography, distance) + stock_caveats(
        stocks, asked, list(spans), targets
    )
    general += balance_check(method, doubtful)
    general += dated(notes, "periods" if len(sexes) == 1 else "tables by period and sex")
    labels = about | {"region": asked, "birthplace": known}
    return to_dataset(variables, labels, converged=None, notes=general).assign_attrs(method=method)
