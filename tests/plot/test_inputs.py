import numpy as np
import pytest

from jaxmig import InputError, plot


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table.rename(origin="birthplace", destination="residence").T,
        lambda table: table.expand_dims(year0=[2015]),
        lambda table: table.T.to_series(),
        lambda table: table.T.to_pandas(),
        lambda table: table.to_pandas().rename_axis(index=None, columns=None),
        lambda table: table.rename(origin="orig", destination="dest").to_dataframe("flow"),
        lambda table: table.to_dataframe("flow").reset_index().astype({"flow": "Int64"}),
    ],
)
def test_every_layout_gives_the_same_picture(flows, convert, read):
    left, right = plot.panels(2)
    plot.corridors(convert(flows), top=2, ax=left)
    assert (read(left).rows, read(left).bars) == (["C → B", "C → A"], [[60, 50]])
    plot.substitution(convert(flows), ax=right)
    assert (read(right).rows, read(right).bars) == ([*"CBA", "Stayers"], [[60, 70, 80, 2400]])


@pytest.mark.parametrize(
    ("convert", "cause"),
    [
        (lambda table: table.values, "no labels"),
        (lambda table: table.expand_dims(year0=[2010, 2015]), r"\.sel\(year0=\.\.\.\)"),
        (lambda table: table.sum("origin"), "must be by origin"),
        (lambda table: table.assign_coords(origin=list("AAB")), "A twice"),
        (lambda table: table.where(table != 20, np.inf), "infinite at origin A, destination C"),
        (lambda table: table[:0], "empty"),
        (lambda table: table.copy(data=np.full((3, 3), "x")), "not numbers"),
    ],
)
def test_unusable_input_is_refused_with_its_cause(flows, convert, cause, ax):
    with pytest.raises(InputError, match=cause):
        plot.corridors(convert(flows), ax=ax)


def test_top_must_be_positive(flows, ax):
    with pytest.raises(InputError, match="top must be at least 1"):
        plot.corridors(flows, top=0, ax=ax)
