import numpy as np
import pandas as pd
import pytest

from jaxmig import InputError, plot

PEOPLE = pd.DataFrame({"female": [30, 20, 10], "male": [31, 19, 5]}, [0, 5, 10])


@pytest.mark.parametrize(
    "people",
    [
        PEOPLE,
        PEOPLE.T,
        PEOPLE[::-1].rename(columns=str.title).rename_axis("age"),
        PEOPLE.rename_axis(index="age", columns="sex").stack().to_xarray(),
    ],
)
def test_males_are_on_the_left(people, ax, read):
    plot.pyramid(people, ax=ax)
    assert read(ax).bars == [[-31, -19, -5], [30, 20, 10]]
    assert [(bar.get_y(), bar.get_height()) for bar in ax.containers[0]] == [
        (0, 5),
        (5, 5),
        (10, 5),
    ]
    assert read(ax).texts == ["Male", "Female"]
    assert not any("−" in tick for tick in read(ax).columns)


def test_comparison_is_an_outline(ax, read):
    plot.pyramid(PEOPLE, compare=PEOPLE * 2, names=(2100, 2020), ax=ax)
    outlines = [patch.get_data().values for patch in ax.patches[-2:]]
    np.testing.assert_array_equal(outlines, [[-62, -38, -10], [60, 40, 20]])
    assert read(ax).legend == ["2100: 115", "2020: 230"]
    assert ax.get_xlim()[0] < -62


def test_unequal_age_groups_keep_their_areas(ax, read):
    plot.pyramid(PEOPLE.set_axis([0, 1, 5]), ax=ax)
    assert read(ax).bars[1] == [30, 5, 2.5]
    assert ax.get_xlabel() == "Population per year of age"


@pytest.mark.parametrize(
    ("people", "cause"),
    [
        (PEOPLE.T.set_axis(["both", "male"]), "needs the sexes female and male"),
        (PEOPLE.set_axis(["0-4", "5-9", "10+"]), "must be numbers"),
        (PEOPLE - 6, "negative at sex male, age 10"),
    ],
)
def test_refusals(people, cause, ax):
    with pytest.raises(InputError, match=cause):
        plot.pyramid(people, ax=ax)
