"""A state that is younger than a table of distances takes its predecessor's."""

import numpy as np
import xarray as xr

import jaxmig as jm
from jaxmig.tables._core import with_successors
from jaxmig.tables._fits._fusion_covariates import fusion_terms

OLD, NEW = ["AUT", "HUN", "ITA", "YUG"], ["AUT", "HUN", "ITA", "MNE", "SRB"]
KM = [[110, 217, 766, 491], [217, 115, 810, 317], [766, 810, 206, 720], [491, 317, 720, 120]]
DISTANCE = xr.DataArray(np.array(KM, float), {"origin": OLD, "destination": OLD})
INHERITED = DISTANCE[[0, 1, 2, 3, 3], [0, 1, 2, 3, 3]].assign_coords(origin=NEW, destination=NEW)


def test_the_offset():
    offset = jm.tables.distance_offset(DISTANCE, NEW)
    np.testing.assert_allclose(1 / offset, INHERITED)
    assert offset.notes[0].endswith("MNE from YUG, SRB from YUG.")
    assert "made-up" in jm.tables.distance_offset(DISTANCE, [*NEW, "LIE"]).notes[-1]


def test_fusion_inherits_geography_but_no_amounts():
    notes = []
    terms = fusion_terms({"dist": DISTANCE}, ["dist"], {2015: 2020}, NEW, notes)
    np.testing.assert_array_equal(terms.values[0, ..., 0], INHERITED)
    assert len(notes) == 1 and "SRB from YUG" in notes[0]
    assert with_successors("trade", DISTANCE, NEW, []) is DISTANCE
    border = with_successors("contig", DISTANCE < 400, NEW, []).sel(origin="SRB")
    np.testing.assert_array_equal(border.sel(destination=["HUN", "ITA", "MNE"]), [1, 0, np.nan])


def test_serbia_in_cepii(data):
    cepii = jm.io.read_distances(data / "world/cepii.csv")
    offset = jm.tables.distance_offset(cepii, ["HUN", "SRB", "ROU", "COD", "SSD", "CUW"])
    assert round(1 / offset.sel(origin="SRB", destination="HUN").item()) == 317
    assert not any("made-up" in note for note in offset.notes)
