"""The column in which a file of flows says what the stocks behind them are."""

import numpy as np

from ._records import Records


def stated_caveats(records: Records) -> dict[str, list[str]]:
    """The attributes `citizens` and `one_factor`, as `tables.estimate_flows` gives them."""
    if "caveat" not in records.spare or "year" not in records.keys:
        return {}
    said = records.spare_labels("caveat")
    years, places = records.keys["year"], records.keys["destination"]

    def marked(word: str) -> list[tuple[object, object]]:
        rows = said.where(lambda text: word in text)
        cells = np.unique(years.codes[rows].astype(int) * len(places.names) + places.codes[rows])
        pairs = zip(*divmod(cells, len(places.names)), strict=True)
        return [(years.names[i], places.names[j]) for i, j in pairs]

    marks = {
        "citizens": list(dict.fromkeys(str(place) for _, place in marked("citizens"))),
        "one_factor": [f"{year} {place}" for year, place in marked("one factor")],
    }
    return {name: entries for name, entries in marks.items() if entries}
