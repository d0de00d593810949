import numpy as np
import pytest
from matplotlib.colors import to_rgb

from jaxmig import InputError, io, plot


def bearing(point):
    """Degrees clockwise from the top."""
    return np.degrees(np.arctan2(*point)) % 360


def drawn_table(ax, total):
    """The table that a reader would measure from the arcs and arrows."""
    arcs = [(90 - arc.theta2, 90 - arc.theta1) for arc in ax.patches]
    persons = 2 * total / sum(last - first for first, last in arcs)

    def arc_of(point):
        return next(i for i, (a, b) in enumerate(arcs) if a - 1e-6 <= bearing(point) <= b + 1e-6)

    table = np.zeros((len(arcs), len(arcs)))
    (arrows,) = ax.collections
    for path, fill in zip(arrows.get_paths(), arrows.get_facecolors(), strict=True):
        bend = list(path.codes).index(path.CURVE3)
        base, rest = path.vertices[:bend], path.vertices[bend:]
        origin, width = arc_of(base[0]), bearing(base[-1]) - bearing(base[0])
        assert tuple(fill[:3]) == to_rgb(ax.patches[origin].get_facecolor())
        if len(rest) == 2:
            table[origin, origin] += width * persons / 2
        else:
            assert bearing(rest[3]) - bearing(rest[1]) == pytest.approx(width)
            table[origin, arc_of(rest[2])] += width * persons
    return table


def test_arrows_are_the_flows_without_stayers(flows, ax, read):
    plot.chord(flows, ax=ax)
    np.testing.assert_allclose(drawn_table(ax, 210), [[0, 10, 20], [30, 0, 40], [50, 60, 0]])
    assert sorted(read(ax).texts) == list("ABC")
    assert "Migrants: 210." in read(ax).note


def test_columns_are_matched_by_name(flows, ax):
    plot.chord(flows.sel(origin=["A", "B"], destination=["C", "A"]).T, ax=ax)
    np.testing.assert_allclose(drawn_table(ax, 90), [[0, 0, 20], [30, 0, 40], [0, 0, 0]])


def test_small_places_are_joined_and_their_own_flows_reported(flows, ax, read):
    plot.chord(flows, top=1, ax=ax)
    np.testing.assert_allclose(drawn_table(ax, 170), [[0, 110], [60, 0]])
    assert read(ax).texts == ["C", "Other (2)"]
    assert "40 more among the 2 other places" in read(ax).note


@pytest.mark.parametrize("groups", [{"Germany": "Europe", "FR": "Europe"}, io.country_region])
def test_groups_keep_the_flows_between_their_members(flows, groups, ax, read):
    names = ["DEU", "FRA", "Atlantis"]
    plot.chord(flows.assign_coords(origin=names, destination=names), groups=groups, ax=ax)
    np.testing.assert_allclose(drawn_table(ax, 210), [[40, 60], [110, 0]])
    assert read(ax).texts == ["Europe", "Atlantis"]


def test_tables_without_a_chord_are_refused(flows, ax):
    with pytest.raises(InputError, match="negative at origin A, destination B"):
        plot.chord(flows - 15, ax=ax)
    with pytest.raises(InputError, match="no migrants"):
        plot.chord(flows * np.eye(3), ax=ax)
