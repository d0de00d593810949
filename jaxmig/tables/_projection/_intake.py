"""The table of an intake: whom each destination admits, or how many."""

import numpy as np

from ..._errors import InputError, worded
from .._core import Labelled, Quotas
from .._quota._changes import members
from ._demography import Vital
from ._rows import ages_of, as_rows, in_force, numbers, require_distinct, sexes_of

_COLUMNS = {
    "dest": ("destination", "region", "label"),
    "birthplace": ("origin",),
    "sex": (),
    "age": (),
    "year0": ("year",),
    "year1": (),
    "weight": ("share", "value"),
    "admissions": (),
    "baseline": (),
}


def _places(labels: list[object], quotas: Quotas, name: str) -> np.ndarray:
    known = {label: members(str(label), quotas, name) for label in dict.fromkeys(labels)}
    return np.array([known[label] for label in labels], float)


def read_intake(
    table: Labelled, quotas: Quotas, vital: Vital, ages: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """A `Policy`'s mix, or else each step's admissions with NaN where the table gives none.

    `ages` is the usual immigrants by age.
    """
    name = worded("`intake`")
    rows = as_rows(name, table, _COLUMNS, "weight")
    if "dest" not in rows or ("weight" in rows) == ("admissions" in rows):
        raise InputError(
            f"{name} needs the columns dest and weight, with any of birthplace, sex, age and "
            "year0. The policy.csv of a target, with its admissions, serves too."
        )
    require_distinct(name, rows, ("weight", "admissions", "baseline"))
    hosts = _places(rows["dest"].tolist(), quotas, name)
    when = in_force(rows, name, rows["dest"].to_numpy(), vital.years)
    if not when.any():
        raise InputError(
            f"No row of {name} holds in a step from {vital.years[0]} to {vital.years[-1]}."
        )
    if "admissions" in rows:
        if (
            {"birthplace", "sex", "age"} & set(rows)
            or "year1" not in rows
            or hosts.sum(1).max() > 1
        ):
            raise InputError(f"The admissions of {name} must be by year0, year1 and region alone.")
        yearly = numbers(name, rows, "admissions") / (rows["year1"] - rows["year0"]).to_numpy(float)
        covered = when.T @ hosts
        if not np.isin(covered.round(9), (0, 1)).all():
            raise InputError(
                f"The periods of {name} must cover whole steps, each once. Fill the gaps, or take "
                "shorter steps."
            )
        return None, np.where(covered > 0, vital.step * (when.T * yearly) @ hosts, np.nan)

    if not {"birthplace", "sex", "age"} & set(rows):
        raise InputError(f"{name} chooses nothing. Give it a column birthplace, sex or age.")
    born = np.ones((len(rows), 1))
    if "birthplace" in rows:
        # Those of a group of birthplaces come from its members in proportion to their populations.
        born = _places(rows["birthplace"].tolist(), quotas, name)
        born *= vital.population.sum((1, 2)) * np.where(
            hosts.sum(1, keepdims=True) == 1, 1 - hosts, 1
        )
        if (own := ~born.any(1)).any():
            raise InputError(
                f"{name} has {rows['dest'][own].iloc[0]} admit its own natives, who need no "
                "admission."
            )
        born /= born.sum(1, keepdims=True)
    cells = sexes_of(name, rows)[:, :, None] * ages_of(name, rows, vital, ages)[:, None]
    weights = when * numbers(name, rows, "weight")[:, None]
    mix = np.zeros((when.shape[1], born.shape[1], hosts.shape[1], *cells.shape[1:]))
    for host in np.flatnonzero(hosts.any(0)):
        own = hosts[:, host] > 0
        mix[:, :, host] = np.einsum(
            "rt,rk,rsa->tksa", weights[own], born[own], cells[own], optimize=True
        )
        if np.any(when[own].any(0) & ~mix[:, :, host].any((1, 2, 3))):
            raise InputError(
                f"All weights of {quotas.regions[host]} in {name} are zero in some step."
            )
    if born.shape[1] > 1:
        mix[:, np.arange(len(mix[0])), np.arange(len(mix[0]))] = 0
    return mix, None
