import numpy as np

from jaxmig import plot

NAN = np.nan


def cells(ax):
    return ax.images[-1].get_array().filled(NAN)


def test_origins_run_down_and_stayers_are_left_out(flows, ax, read):
    plot.heat_map(flows.T, ax=ax)
    np.testing.assert_array_equal(cells(ax), [[NAN, 10, 20], [30, NAN, 40], [50, 60, NAN]])
    assert read(ax).texts == ["10", "20", "30", "40", "50", "60"]
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("Origin", "Destination")


def test_stayers_on_request(flows, ax):
    np.testing.assert_array_equal(cells(plot.heat_map(flows, diagonal=True, ax=ax)), flows)


def test_the_largest_origins_and_destinations(flows, ax, read):
    plot.heat_map(flows, top=2, ax=ax)
    assert (read(ax).rows, read(ax).columns) == (["C", "B"], ["A", "B"])
    np.testing.assert_array_equal(cells(ax), [[50, 60], [30, NAN]])
    assert "67% of the total" in read(ax).note


def test_zero_and_missing_look_different(flows, ax):
    flows[0, 1] = 0
    plot.heat_map(flows, ax=ax)
    behind = ax.images[0].to_rgba(ax.images[0].get_array())
    assert np.isnan(cells(ax)[0, :2]).all()
    assert behind[0, 1, 0] == 1 > behind[0, 0, 0]


def test_signed_values_are_centred_on_zero(flows, ax):
    norm = plot.heat_map(flows - 20, ax=ax).images[-1].norm
    assert norm(-10) < norm(0) == 0.5 < norm(10)


def test_a_table_of_zeros(flows, ax, read):
    plot.heat_map(flows * 0, ax=ax).figure.draw_without_rendering()
    assert read(ax).texts == ["0"] * 6


def test_the_columns_of_a_square_table_follow_its_rows(flows, ax, read):
    plot.heat_map(flows[:, [1, 2, 0]], ax=ax)
    assert read(ax).rows == read(ax).columns == list("ABC")
