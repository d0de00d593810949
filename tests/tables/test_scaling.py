import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxmig as jm

ROWS, COLS = {"south": 6, "north": 4}, pd.Series({"b": 3, "a": 7})
SEED = pd.DataFrame(1.0, ["north", "south"], ["a", "b"])


def test_margins_are_aligned_by_name():
    expected = np.outer([4, 6], [7, 3]) / 10
    np.testing.assert_allclose(jm.tables.ipf(SEED, [ROWS, COLS]).table, expected)
    np.testing.assert_allclose(jm.tables.sinkhorn(SEED, ROWS, COLS).table, expected)
    named = [COLS.rename_axis("destination"), pd.Series(ROWS).rename_axis("origin")]
    np.testing.assert_allclose(jm.tables.ipf(SEED, named).table, expected)


@pytest.mark.parametrize(("down", "across"), [("orig", "dest"), ("age", "sex"), ("was", "is")])
def test_named_margins_may_come_in_any_order(down, across):
    seed = SEED.set_axis(["b", "a"]).rename_axis(index=down, columns=across)
    rows, cols = pd.Series({"a": 4, "b": 6}).rename_axis(down), COLS.rename_axis(across)
    np.testing.assert_allclose(jm.tables.ipf(seed, [cols, rows]).table, [[4.2, 1.8], [2.8, 1.2]])
    with pytest.raises(jm.InputError, match="both lie on"):
        jm.tables.ipf(seed, [rows, rows])


def test_overlapping_margins_and_rounding():
    coords = {"age": [0, 5], "origin": list("abc"), "sex": ["female", "male"]}
    truth = xr.DataArray(np.arange(1.0, 13).reshape(2, 3, 2), coords)
    margins = [truth.sum("sex").T, truth.sum("age")[::-1]]
    fit = jm.tables.ipf(xr.ones_like(truth), margins)
    whole = jm.tables.round_table(fit.table, [("age", "origin"), ("origin", "sex")])
    assert (whole.sum("sex") == truth.sum("sex")).all() and (
        whole.sum("age") == truth.sum("age")
    ).all()
    assert fit.origin_sex_multiplier.dims == ("origin", "sex")


def test_errors_name_the_labels():
    with pytest.raises(jm.InfeasibleError, match="column a cannot be filled"):
        jm.tables.ipf(SEED * [0, 1], [ROWS, COLS])
    with pytest.raises(jm.InputError, match="east"):
        jm.tables.ipf(SEED, [{"north": 4, "east": 6}, COLS])


def test_unknown_dimensions_are_refused():
    with pytest.raises(jm.InputError, match="names age, which is not among origin, destination"):
        jm.tables.round_table(SEED, ["age"])
    with pytest.raises(jm.InputError, match="no `axes`"):
        jm.tables.ipf(SEED, [ROWS, COLS], axes=[1, 0])


def test_strengths_and_floors_are_aligned_by_name():
    options = {"strength": [None, {"b": 2.0, "a": 0}], "lower": {("south", "b"): 2.5}}
    plain = {"strength": [np.inf, [0, 2]], "lower": [[0, 0], [0, 2.5]]}
    expected = jm.ipf(SEED.to_numpy(), [[4, 6], [np.nan, 3]], **plain)
    assert expected.table[1, 1] == 2.5
    fit = jm.tables.ipf(SEED, [ROWS, {"b": 3}], **options)
    np.testing.assert_allclose(fit.table, expected.table)
    np.testing.assert_allclose(fit.destination_adjustment, expected.adjustments[1])
    assert "unknown totals of `margins[1]` came to: a (" in fit.notes[-1]
    costs = jm.tables.sinkhorn(0 * SEED, ROWS, {"b": 3}, **options)
    listed = jm.tables.ipf(
        SEED.stack(),
        [ROWS, {"b": 3}],
        sparse=True,
        **options | {"lower": pd.Series(options["lower"])},
    )
    np.testing.assert_allclose(
        [costs.table.data.ravel(), listed.table], [fit.table.data.ravel()] * 2
    )
    assert listed.cell_origin.data.tolist() == ["north", "north", "south", "south"]
