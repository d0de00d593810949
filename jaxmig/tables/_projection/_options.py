"""The options that the labelled projections share."""

from collections.abc import Sequence
from typing import TypedDict

import xarray as xr

from .._core import Groups, Labelled, Merges, Schedule, Values


class ProjectionOptions(TypedDict, total=False):
    """The options of `project` and `prepare_study`, and of their sensitivities and ensembles.

    In a path, a value holds from its `year0` until the next one given for the same place.

    Attributes:
        stocks: The foreign-born by year, birthplace, residence and perhaps sex, in place of flows.
            The projection is then by birthplace.
        merge: With stocks, places to add into others, such as `{"TWN": "CHN"}`.
        baseline: "history" (rates fitted to the periods before the start; the default with stocks),
            "wpp" (those, changed to give the UN's net migration) or "last" (the last period's
            rates; the default with flows).
        what_if: Changes such as "USA -25% from 2030" or "CAN admits 500000 a year". `project` then
            has a dimension `case`, and sensitivities and ensembles are those after the changes.
        target: Goals such as "JPN working_age constant". The admissions that meet them become part
            of the what-if.
        intake: Who is admitted: rows of dest, weight and any of birthplace, sex, age and year0.
            The table `policy` of a target sets how many instead, and a list may have one of each.
        abroad: With flows or with none, migration from and to the rest of the world: rows of
            region, immigrants, either emigrants or emigration_rate, and any of year0, year1, sex
            and age.
        trajectories: Paths of total fertility or life expectancy, as from `io.read_trajectories`.
            Each replicate follows one of each.
        start: The first year. By default the demography's last estimate, or the nearest year to it
            that is a whole number of steps from the end.
        end: The last year. By default the end of the rates.
        step: Years in a step and an age group. By default those of the population's ages.
        period: The reference period of the flows, by its start. By default the last one that
            starts by `start`.
        period_length: The years over which flows and quotas are counted. By default those that
            the flows state; failing that, the spacing of their periods, or 5.
        level: A coordinate of the demography's regions, such as "area" or "subregion" in WPP.
            The flows are added up to its groups, which are projected with their own rates.
        drop_unmatched: Leave out regions of the flows that the demography lacks.
        emigration: A factor on the emigration rates, by any of year0, origin and destination.
            What is left out is 1.
        admission: The same for the admission rates.
        schedule: A `RogersCastro`, its parameters by name, the name of a model schedule, or rates
            by age and optionally region and sex. By default the standard schedule.
        quota: Places by destination, or origin and destination, and optionally year0. What is left
            out is unlimited.
        blocs: Each country's free-movement bloc, as in `allocate`.
        rule: As in `allocate`.
        rounds: As in `allocate`.
        may_stay: As in `allocate`.
        diversion: As in `allocate`: the share of those turned away who go elsewhere.
        exempt_returns: Whether returning natives need no place in a quota. By default they need
            none wherever the stocks or the flows tell who they are.
        returns: With flows that do not tell: the share of the movers who are returning natives, as
            in `allocate`.
        max_steps: The most iterations in a period.
    """

    stocks: Labelled | None
    merge: Merges | None
    baseline: str | None
    what_if: str | Sequence[str] | None
    target: str | Sequence[str] | None
    intake: Labelled | Sequence[Labelled] | None
    abroad: Labelled | None
    trajectories: xr.DataArray | Sequence[xr.DataArray] | None
    start: int | None
    end: int | None
    step: int | None
    period: int | None
    period_length: int | None
    level: str | None
    drop_unmatched: bool
    emigration: Values | None
    admission: Values | None
    schedule: Schedule | None
    quota: Values | None
    blocs: Groups | None
    rule: str
    rounds: int | None
    may_stay: bool
    diversion: Values | None
    exempt_returns: bool | None
    returns: Values | None
    max_steps: int
