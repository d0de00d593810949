import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

import jaxmig as jm
from jaxmig.calibration import least_squares_loss, load_parameters, save_parameters

STORED = Path(__file__).parent / "files" / "parameters-1.json"
LIKE = {"line": np.zeros(2), "ceiling": 0.0}


def test_a_stored_file_of_version_1_still_loads_and_is_still_what_is_written(tmp_path):
    model = load_parameters(STORED, LIKE)
    assert np.allclose(model["line"], [1.1, 1.1]) and model["ceiling"] == np.inf

    def loss(model, data):
        return least_squares_loss([1, 3, 2, 5], jnp.polyval(model["line"], jnp.arange(4.0)))

    fit = jm.calibrate({**LIKE, "ceiling": np.inf}, loss, frozen="ceiling")
    save_parameters(tmp_path / "new.json", fit)
    new, old = (
        json.loads(path.read_text(), parse_float=lambda text: round(float(text), 6))
        for path in (tmp_path / "new.json", STORED)
    )
    assert new["fit"].pop("steps") > 0 and old["fit"].pop("steps") > 0
    assert new == old


@given(values=arrays(float, (2, 3)))
def test_every_digit_comes_back(tmp_path_factory, values):
    path = tmp_path_factory.getbasetemp() / "digits.json"
    save_parameters(path, {"a": [values], "n": np.arange(2)})
    assert "NaN" not in path.read_text() and "Infinity" not in path.read_text()
    assert_array_equal(load_parameters(path)["a.0"], values)


def test_a_schedule_comes_back_with_or_without_a_model_to_fill(tmp_path):
    schedule, path = jm.RogersCastro.model(sex="male"), tmp_path / "male.json"
    save_parameters(path, schedule)
    assert load_parameters(path, jm.RogersCastro.standard()).mu2 == schedule.mu2
    assert jm.RogersCastro(**load_parameters(path)).mu2 == schedule.mu2
    assert [file.name for file in tmp_path.iterdir()] == ["male.json"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2"),
        ({"format": "other"}, "not a file of jaxmig"),
        ({"parameters": {"line": [1, 2]}}, "the model has ceiling, line"),
        ({"parameters": {"line": [1], "ceiling": 1}}, r"line has shape \(1,\)"),
        ({"parameters": {"line": [1, None], "ceiling": 1}}, "line is not an array"),
        ({"parameters": {"line": [1, 2], "ceiling": "high"}}, "ceiling is not an array"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(tmp_path, change, message):
    (tmp_path / "bad.json").write_text(json.dumps(json.loads(STORED.read_text()) | change))
    with pytest.raises(jm.InputError, match=message):
        load_parameters(tmp_path / "bad.json", LIKE)


def test_unreadable_and_unwritable_files(tmp_path):
    (tmp_path / "cut.json").write_text(STORED.read_text()[:50])
    with pytest.raises(jm.InputError, match="not JSON"):
        load_parameters(tmp_path / "cut.json")
    with pytest.raises(jm.InputError, match="Cannot write"):
        save_parameters(tmp_path / "absent" / "fit.json", LIKE)
