"""The population pyramid."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._errors import InputError
from ._inputs import Labelled, along, over, refuse
from ._style import BLUE, RED, compact, frame, legend, short, start
from ._subject import subject
from ._ticks import compact_ticks

_SEXES = ["male", "female"]


def pyramid(
    population: Labelled,
    *,
    compare: Labelled | None = None,
    names: tuple[object, object] | None = None,
    label: str = "Population",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Males to the left and females to the right, by age.

    Where age groups differ in width, bars show persons per year of age, so that areas compare.
    The last group is drawn as wide as the one before it.

    Args:
        population: Counts over [sex, age], with the sexes "female" and "male" and the lower
            bound of each age group.
        compare: A second population, drawn as an outline.
        names: What to call the two in the legend, such as `(2100, 2020)`. By default, the labels
            in which they differ.
        label: The name of the horizontal axis.
        title: A heading. What the table is of follows it, or stands in its place.
        ax: Where to draw. By default, a new pyplot figure.
    """
    tables = [_by_sex_and_age(population, "population")]
    if compare is not None:
        tables.append(_by_sex_and_age(compare, "compare"))
    totals = [compact(float(table.sum())) for table in tables]
    edges = [_edges(table.age.values) for table in tables]
    widths = [np.diff(bounds) for bounds in edges]
    counts = [table.values * [[-1], [1]] for table in tables]
    if not np.allclose(np.concatenate(widths), widths[0][0]):
        counts = [count / width for count, width in zip(counts, widths, strict=True)]
        label = f"{label} per year of age"

    subjects = [subject(table) for table in tables]
    shared = [words for words in subjects[0] if words in subjects[-1]]
    own = [", ".join(words for words in each if words not in shared) for each in subjects]
    names = names or (own[0] or "Population", own[-1] or "Comparison")

    ax = start(ax, title, shared)
    rim = 0.6 if len(widths[0]) <= 40 else 0
    for count, fill, sex, x in zip(counts[0], (BLUE, RED), _SEXES, (0.4, 0.6), strict=True):
        ax.barh(
            edges[0][:-1], count, widths[0], align="edge", fc=fill, ec="white", lw=rim, alpha=0.75
        )
        ax.text(x, 0.99, sex.title(), color=fill, ha="center", va="top", transform=ax.transAxes)
    keys = [Patch(color=BLUE, alpha=0.75, lw=0), Patch(fill=False, ec="black")]
    if compare is not None:
        for count in counts[1]:
            ax.stairs(count, edges[1], orientation="horizontal", baseline=None, color="black")
    entries = zip(keys, names, totals, strict=False)
    legend(
        ax,
        [(key, f"{short(name, 16)}: {total}") for key, name, total in entries],
        loc="upper right",
    )

    frame(ax, label, "Age", grid="x")
    compact_ticks(ax.xaxis, signed=False)
    reach = 1.08 * max(np.abs(np.nan_to_num(count)).max() for count in counts) or 1
    youngest, oldest = min(e[0] for e in edges), max(e[-1] for e in edges)
    ax.set(xlim=(-reach, reach), ylim=(youngest, oldest + 0.06 * (oldest - youngest)))
    return ax


def _by_sex_and_age(data: Labelled, what: str) -> xr.DataArray:
    table = over(data, what, ("sex", "age"))
    # A frame whose axes have no names most often has a column for each sex.
    if set(_SEXES) == {str(label).lower() for label in table.age.values}:
        table = table.rename(age="sex", sex="age").T
    table = along(table, "age", what)
    sexes = [str(sex).lower() for sex in table.sex.values]
    if sorted(sexes) != sorted(_SEXES):
        raise InputError(f"`{what}` needs the sexes female and male, but has {', '.join(sexes)}.")
    refuse(table, table.values < 0, f"`{what}` is negative")
    return table.assign_coords(sex=sexes).sel(sex=_SEXES)


def _edges(ages: np.ndarray) -> np.ndarray:
    return np.append(ages, 2 * ages[-1] - ages[-2] if len(ages) > 1 else ages[-1] + 1)
