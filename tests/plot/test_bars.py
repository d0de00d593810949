import numpy as np
import pandas as pd
import pytest

from jaxmig import InputError, plot


def test_corridors_are_ranked_from_the_top(flows, ax, read):
    flows[0, 1] = -55
    plot.corridors(flows, top=3, ax=ax)
    assert read(ax).rows == ["C → B", "A → B", "C → A"]
    assert read(ax).bars == [[60, -55, 50]]
    assert read(ax).texts == ["60", "−55", "50"]
    assert "3 of 6 corridors: 65%" in read(ax).note
    assert ax.yaxis_inverted()


def test_intervals_are_aligned_by_name(flows, ax):
    plot.corridors(flows, top=2, lower=(flows - 5)[::-1].T, upper=(flows * 2).to_series(), ax=ax)
    whiskers = ax.collections[0].get_segments()
    np.testing.assert_array_equal(whiskers, [[[55, 0], [120, 0]], [[45, 1], [100, 1]]])


def test_intervals_with_other_labels_are_refused(flows, ax):
    with pytest.raises(InputError, match="`lower` shares no origin"):
        plot.corridors(flows, lower=flows.assign_coords(origin=list("xyz")), ax=ax)


def test_shadow_prices_count_slack_and_closed_quotas(ax, read):
    prices = pd.Series({"a": 0, "b": 0.1, "c": 0.45, "d": np.inf, "e": np.nan, "f": 0})
    plot.shadow_prices(prices, ax=ax)
    assert (read(ax).rows, read(ax).bars) == (["c", "b"], [[0.45, 0.1]])
    assert read(ax).note == (
        "Quotas that bind: 3. With a price of zero: 2.\nInfinite, and not drawn: d."
    )


def test_shadow_prices_of_corridors(flows, ax, read):
    assert read(plot.shadow_prices(flows.to_pandas(), top=1, ax=ax)).rows == ["C → B"]


def test_no_quota_binds(ax, read):
    plot.shadow_prices(pd.Series({"a": 0.0}), ax=ax).figure.draw_without_rendering()
    assert read(ax).texts == ["Every value is zero or missing"]


def test_substitution_sums_by_destination_and_keeps_stayers_apart(flows, ax, read):
    change = flows.copy(data=[[3.0, -5, 2], [0, 0, 0], [1, -4, 3]])
    plot.substitution(change, ax=ax)
    assert (read(ax).rows, read(ax).bars) == (["B", "A", "C", "Stayers"], [[-9, 1, 2, 6]])


def test_the_bars_of_a_substitution_add_up(ax, read):
    plot.substitution(pd.Series({"a": 1, "b": -10, "c": 7, "d": 2, "e": 1e-9}), top=2, ax=ax)
    assert (read(ax).rows, read(ax).bars) == (["b", "c", "Other (2)"], [[-10, 7, 3]])


def test_stayers_come_last_and_are_never_among_the_others(flows, ax, read):
    plot.substitution(flows.copy(data=[[-1.0, 0, 0], [-9, 0, 6], [0, 4, 0]]), top=1, ax=ax)
    assert (read(ax).rows, read(ax).bars) == (["A", "Other (2)", "Stayers"], [[-9, 10, -1]])


def test_one_place_left_over_keeps_its_name(ax, read):
    assert read(plot.substitution(pd.Series({"a": -3, "b": 1}), top=1, ax=ax)).rows == ["a", "b"]


def test_level_and_substitution_effects(ax, read):
    change, level = pd.Series({"a": -10, "b": 2e-9}), pd.Series({"b": -3, "a": -4})
    plot.substitution(change, level=level, ax=ax)
    assert read(ax).bars == [[-4, -3], [-6, 3]]
    assert list(ax.lines[0].get_xdata()) == [-10, 0]
    assert read(ax).legend == ["Level effect", "Substitution effect", "Total"]


def test_bars_that_would_dwarf_the_rest_run_off_the_scale(ax, read):
    change = pd.Series({"cut": -1e6, "home": 9.9e5, "a": 4e3, "b": 3e3, "c": 2e3, "d": 1e3})
    plot.substitution(change, ax=ax)
    low, high = ax.get_xlim()
    assert 0.05 * (high - low) < 1e3 and min(-low, high) > 4e3
    assert read(ax).texts == ["◀ −1M", "1k", "2k", "3k", "4k", "990k ▶"]
    assert "runs off the scale" in read(ax).note


def test_a_price_that_changes_is_shown_however_low_it_is(ax, read):
    before = pd.Series({"a": 2.0, "b": 1.5, "c": 1.0})
    after = pd.Series({"cut": 0.1, "a": 2.0, "b": 1.5, "c": 1.0})
    plot.shadow_prices(after, before=before, top=3, ax=ax)
    assert (read(ax).rows, read(ax).bars) == (["a", "b", "cut"], [[2, 1.5, 0], [2, 1.5, 0.1]])
    assert read(ax).texts == ["2", "1.5", "0 → 0.1"]
    assert read(ax).legend == ["Before the change", "After the change"]


def test_the_names_of_world_regions_are_not_cut(flows, ax, read):
    names = ["Europe", "Northern America", "Latin America and the Caribbean"]
    plot.corridors(flows.assign_coords(origin=names, destination=names), top=1, ax=ax)
    assert read(ax).rows == ["Latin America and the Caribbean → Northern America"]


def test_a_border_that_opens_or_closes(ax, read):
    before, after = pd.Series({"a": np.inf, "b": 0.2}), pd.Series({"a": 0.3, "b": np.inf})
    plot.shadow_prices(after, before=before, ax=ax)
    assert (read(ax).rows, read(ax).texts) == (["a"], ["∞ → 0.3"])
    assert "Infinite, and not drawn: b." in read(ax).note
