"""A projection, its sensitivities and its replicates from one preparation, for the command."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
import xarray as xr

from ..._batching import Devices, Progress, follows_device
from ..._errors import worded
from .._core import Labelled, locate
from ._ensemble import Draws, replicated
from ._options import ProjectionOptions
from ._prepare import USUAL_SPREAD, prepare
from ._project import Scenarios, projected
from ._reports import projection_tables
from ._sensitivity import measure_of, sensitivities


@dataclass(frozen=True)
class Asked:
    """What is wanted of a study besides its projection."""

    scenario: Scenarios = None
    sensitivity: str | None = None
    of: Sequence[str] | None = None
    replicates: int | None = None
    spread: float = USUAL_SPREAD
    seed: int = 0
    devices: Devices = None


class Results(NamedTuple):
    projection: xr.Dataset
    sensitivity: xr.Dataset | None
    ensemble: xr.Dataset | None

    @property
    def notes(self) -> list[str]:
        return [note for result in self if result is not None for note in result.attrs["notes"]]

    def frames(self) -> dict[str, pd.DataFrame]:
        """The tables of all three."""
        parts = (projection_tables(result) for result in self if result is not None)
        frames = {name: frame for part in parts for name, frame in part.items()}
        if self.ensemble is not None and "met" in self.ensemble:
            frames["targets"]["met"] = self.ensemble["met"].to_numpy()
        return frames


@follows_device
def whole_study(
    demography: xr.Dataset,
    flows: Labelled | None,
    options: ProjectionOptions,
    asked: Asked,
    progress_of: Callable[[str], AbstractContextManager[Progress | None]],
) -> Results:
    """Check all that is asked, and then answer it. `progress_of` shows a task that has a name."""
    setup = prepare(demography, flows, options, about=asked.of or ())
    draws = Draws(asked.replicates, asked.spread, asked.seed)
    for name in asked.of or ():
        locate(worded("regions"), name, [*setup.vital.regions, *setup.plan.quotas.bloc_names])
    measure = asked.sensitivity and measure_of(setup, asked.sensitivity, asked.of or None, None)
    if asked.replicates is not None:
        draws.check(setup, asked.scenario)
    if setup.goals:
        with progress_of("Targets") as progress:
            result, runs = projected(setup, asked.scenario, progress)
    else:
        result, runs = projected(setup, asked.scenario)
    found, ensemble = sensitivities(runs, measure) if measure else None, None
    if asked.replicates is not None:
        with progress_of("Replicates") as progress:
            ensemble = replicated(runs, draws, devices=asked.devices, progress=progress)
    return Results(result, found, ensemble)
