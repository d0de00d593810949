"""A state that is younger than a table of distances takes its predecessor's."""

import numpy as np
import pytest
import xarray as xr

import jaxmig as jm
from jaxmig.tables._core import with_successors

OLD, NEW = ["AUT", "HUN", "ITA", "YUG"], ["AUT", "HUN", "ITA", "MNE", "SRB"]
KM = [[110, 217, 766, 491], [217, 115, 810, 317], [766, 810, 206, 720], [491, 317, 720, 120]]
DISTANCE = xr.DataArray(np.array(KM, float), {"origin": OLD, "destination": OLD})
INHERITED = DISTANCE[[0, 1, 2, 3, 3], [0, 1, 2, 3, 3]].assign_coords(origin=NEW, destination=NEW)
FLOWS = (1e6 / INHERITED).where(INHERITED.origin != INHERITED.destination, 0)


def test_the_offset():
    offset = jm.tables.distance_offset(DISTANCE, NEW)
    np.testing.assert_allclose(1 / offset, INHERITED)
    assert offset.notes[0].endswith("MNE from YUG, SRB from YUG.")
    assert "made-up" in jm.tables.distance_offset(DISTANCE, [*NEW, "LIE"]).notes[-1]


def test_a_gravity_model_inherits_geography_but_no_amounts():
    fit = jm.tables.fit_gravity(FLOWS, {"dist": DISTANCE}, ["log(dist)"])
    assert fit.observations == 20
    assert jm.tables.coefficient_table(fit).estimate["log(dist)"] == pytest.approx(-1)
    assert any("SRB from YUG" in note for note in fit.notes)
    assert with_successors("trade", DISTANCE, NEW, []) is DISTANCE
    border = with_successors("contig", DISTANCE < 400, NEW, []).sel(origin="SRB")
    np.testing.assert_array_equal(border.sel(destination=["HUN", "ITA", "MNE"]), [1, 0, np.nan])


def test_the_indices():
    found, wanted = (jm.tables.migration_indices(FLOWS, distance=d) for d in (DISTANCE, INHERITED))
    assert found.mean_distance.item() == wanted.mean_distance.item()


def test_serbia_in_cepii(data):
    cepii = jm.io.read_distances(data / "world/cepii.csv")
    offset = jm.tables.distance_offset(cepii, ["HUN", "SRB", "ROU", "COD", "SSD", "CUW"])
    assert round(1 / offset.sel(origin="SRB", destination="HUN").item()) == 317
    assert not any("made-up" in note for note in offset.notes)
