"""The geography of states that are younger than a table of distances."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from ..._axes import PAIR
from ..._notes import finding
from ...io import are_countries, country_code
from ._align import labels_of, match

# The states that each was part of, the latest first. CEPII codes Serbia and Montenegro as YUG.
_PART_OF = {
    "SRB MNE": "SCG YUG",
    "XKX": "SRB SCG YUG",
    "SCG": "YUG SRB",
    "BIH HRV MKD SVN": "YUG",
    "CZE SVK": "CSK",
    "SSD": "SDN SUD",
    "SDN": "SUD",
    "ERI": "ETH",
    "TLS": "IDN",
    "BES CUW SXM": "ANT",
    "BLM MAF": "GLP",
    "GGY JEY": "CHI",
    "ARM AZE BLR EST GEO KAZ KGZ LTU LVA MDA RUS TJK TKM UKR UZB": "SUN",
}
_PREDECESSORS = {new: old.split() for group, old in _PART_OF.items() for new in group.split()}
_DISTANCE = re.compile(r"(log_?|ln_?)?(dist|km)", re.IGNORECASE)
# Trade, refugees and the like would be counted twice, so only these are handed down.
_TIES = re.compile(r"contig|border|com_?(lang|col|leg|relig)|lang|col(ony|45)|curcol|smctry", re.I)


def with_successors(
    name: str, table: xr.DataArray, places: Iterable[Any], notes: list[str]
) -> xr.DataArray:
    """Distances or ties by pair, where those of `places` that it lacks have their predecessors'.

    Two parts of one state are as far apart as its distance to itself. Their ties are not known.
    """
    is_distance, places = bool(_DISTANCE.match(name)), list(dict.fromkeys(places))
    wanted = (is_distance or _TIES.match(name)) and table.dtype.kind in "biuf"
    if not (wanted and set(PAIR) <= set(table.dims) and are_countries(places)):
        return table
    sources, heirs = {}, {}
    for dim in PAIR:
        own = labels_of(table, dim)
        sources[dim] = dict(zip(own, range(len(own)), strict=True))
        for place, position in zip(places, match(places, own), strict=True):
            former = _PREDECESSORS.get(country_code(place) or "", []) if position is None else []
            if found := [i for i in match(former, own) if i is not None]:
                sources[dim][place], heirs[place] = found[0], own[found[0]]
    if not heirs:
        return table
    table = table.isel({dim: list(sources[dim].values()) for dim in PAIR})
    was = [table[dim].to_numpy() for dim in PAIR]
    table = table.assign_coords({dim: list(sources[dim]) for dim in PAIR})
    apart = table["origin"] != table["destination"]
    siblings = apart & xr.DataArray(np.equal.outer(*was), dims=PAIR)
    notes.append(
        finding(
            "Where their own are missing, some countries took the distances and ties of the state "
            "that they were part of: {heirs}.",
            heirs=[f"{place} from {state}" for place, state in heirs.items()],
        )
    )
    return table.where(~siblings | (is_distance & (table > 0)))
