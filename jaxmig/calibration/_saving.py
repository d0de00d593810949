"""Fitted parameters as JSON files."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from ._driver._parameters import is_parameter, path_name
from ._driver._result import Calibration, MomentFit
from ._regression._log_linear import LogLinearFit
from ._regression._utilities import UtilityFit
from ._schedules._result import ScheduleFit

FORMAT, VERSION = "jaxmig-parameters", 1
_ADDED = ("repaired", "freedom", "_freedom")  # fields of fits that the first files lack


def _plain(value: Any) -> Any:
    """Nested lists. JSON has no NaN or infinity, so these become "nan", "inf" and "-inf"."""
    array = np.asarray(value)
    if array.dtype.kind != "f":
        return array.tolist()
    cells = array.astype(object)
    cells[~np.isfinite(array)] = array[~np.isfinite(array)].astype(str)
    return cells.tolist()


def _is_saved(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_array(leaf)


def save_parameters(path: str | os.PathLike[str], fit: Any) -> None:
    """Write the arrays of a model or a fit as JSON; for a `Calibration`, also its errors.

    Every digit is kept. The file is replaced whole or not at all.
    """
    model = fit.model if isinstance(fit, Calibration) else fit
    model = fit.schedule if isinstance(fit, ScheduleFit) else model
    leaves = [(path_name(at), x) for at, x in jax.tree.leaves_with_path(model) if _is_saved(x)]
    if not leaves or len(dict(leaves)) < len(leaves):
        raise InputError("To be saved, a model must have parameters, each with a name of its own.")
    content = {
        "format": FORMAT,
        "version": VERSION,
        "model": type(model).__name__,
        "parameters": {name: _plain(leaf) for name, leaf in leaves},
    }
    if isinstance(fit, Calibration):
        status = {"loss": fit.loss, "converged": fit.converged, "steps": fit.steps}
        if isinstance(fit, MomentFit):
            status |= {x: getattr(fit, x) for x in ("j_statistic", "degrees_of_freedom", "p_value")}
        content["fit"] = {name: _plain(value) for name, value in (status | fit.table()).items()}
    target = Path(path)
    draft = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        draft.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", "utf-8")
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from error
    finally:
        draft.unlink(missing_ok=True)


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        content = json.loads(Path(path).read_text("utf-8-sig"))
    except ValueError as error:
        raise InputError(f"{path} is not JSON: {error}.") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} is not a file of jaxmig parameters.")
    if content.get("version") != VERSION:
        raise InputError(
            f"{path} has format version {content.get('version')}, and this jaxmig reads version "
            f"{VERSION}. Upgrade jaxmig."
        )
    if not isinstance(content.get("parameters"), dict):
        raise InputError(f"{path} has no parameters.")
    return content["parameters"]


def _array(path: str | os.PathLike[str], name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
        array = array.astype(float) if array.dtype.kind == "U" else array
        if array.dtype.kind not in "biuf":
            raise TypeError(array.dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"In {path}, {name} is not an array of numbers.") from error
    return array


def _without_added(like: Any, saved: dict[str, Any]) -> Any:
    """`like`, with the defaults in those of its newer fields that the file does not have."""
    if not isinstance(like, LogLinearFit | UtilityFit):
        return like
    lacking = set(_ADDED) - {name.partition(".")[0] for name in saved}
    defaults = {f.name: f.default for f in dataclasses.fields(like) if f.name in lacking}
    return dataclasses.replace(like, **defaults)


def load_parameters(path: str | os.PathLike[str], like: Any = None) -> Any:
    """The model `like` with the values that `save_parameters` wrote; without it, a dict of them.

    Raises:
        InputError: If the file's names or shapes are not those of `like`.
    """
    saved = {name: _array(path, name, value) for name, value in _read(path).items()}
    if like is None:
        return {name: jnp.asarray(array) for name, array in saved.items()}
    like = _without_added(like, saved)
    wanted = [path_name(at) for at, leaf in jax.tree.leaves_with_path(like) if _is_saved(leaf)]
    if set(wanted) != set(saved):
        raise InputError(f"{path} holds {', '.join(saved)}, but the model has {', '.join(wanted)}.")

    def restore(at: Any, leaf: Any) -> Any:
        if not _is_saved(leaf):
            return leaf
        name = path_name(at)
        array = saved[name]
        if array.shape != np.shape(leaf) and (array.size or np.size(leaf)):
            raise InputError(
                f"In {path}, {name} has shape {array.shape}, but the model's has {np.shape(leaf)}."
            )
        if not is_parameter(leaf) and (array % 1 != 0).any():
            raise InputError(f"In {path}, {name} has fractions, but the model's are whole numbers.")
        return jnp.asarray(array.reshape(np.shape(leaf)), jnp.result_type(leaf))

    return jax.tree.map_with_path(restore, like)
