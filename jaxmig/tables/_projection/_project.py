"""Projections of labelled populations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import jax
import numpy as np
import xarray as xr

from ... import projection
from ..._axes import PAIR, STOCK
from ..._errors import InputError, listed
from ..._notes import finding, routine, to_check
from ..._programs import kept_program
from .._core import Labelled, fields, sizes_of
from ._baselines import far_from_wpp
from ._inputs import Setup, prepare
from ._options import ProjectionOptions
from ._what_if import CASES, changed_quotas

Scenario = str | projection.Transfer | Callable[[jax.Array, jax.Array], jax.Array]

_BY_AGE = ("year0", "region", "sex", "age")
_FIELDS = {
    "population": ("year", "region", "sex", "age"),
    "births": _BY_AGE[:3],
    "deaths": _BY_AGE,
    "emigrants": _BY_AGE,
    "immigrants": _BY_AGE,
    "person_years": _BY_AGE,
    "flows": ("year0", *PAIR),
    "capped": _BY_AGE[:2],
    "shifted": _BY_AGE[:2],
    "rejected": _BY_AGE[:2],
}
_BY_BIRTHPLACE = {
    "foreign_born": _FIELDS["population"],
    "stocks": ("year", *STOCK, "sex"),
    **dict.fromkeys(("outward", "returning", "onward"), _FIELDS["flows"]),
}
POLICY = ("emigration", "admission", "quota")
_IGNORED = {
    "cemr": ["admission"],
    "cimr": ["emigration"],
    "cmig": ["emigration", "admission"],
    "mzero": ["emigration", "admission"],
}
_FEW = 0.001  # of all moves
_CAPPED = (
    "{scenario} asks some groups for more emigrants than there are, first in the step from {year}. "
    "So {total:,.0f} moves ({share:.3g}% of all) are not made, out of {sizes}."
)
_SHIFTED = (
    "{scenario} empties some age groups, first in the step from {year}. So {total:,.0f} emigrants "
    "({share:.3g}% of all) are taken from other ages, in {sizes}."
)


@kept_program
@jax.jit
def _indicators(result: projection.Projection) -> dict[str, Any]:
    medians = result.median_ages()
    return {f"{name}_rate": rate for name, rate in result.crude_rates().items()} | {
        "median_age": medians["population"],
        "emigrant_median_age": medians["emigrants"],
        "immigrant_median_age": medians["immigrants"],
        "working_age": result.aged(15, 65),
        "support_ratio": result.support_ratio(),
    }


def note_unused(setup: Setup, scenario: Scenario) -> None:
    """Note the paths that a named scenario does not look at."""
    for name in _IGNORED.get(scenario, ()) if isinstance(scenario, str) else ():
        if np.any((setup.arguments | setup.members)[name] != 1):
            setup.notes.append(to_check(f"The {name} path has no effect under {scenario}."))


@dataclass(frozen=True)
class Runs:
    """A scenario's projections, each made when it is first needed.

    A baseline that has a target meets it without any policy. Quotas and paths then act on the rates
    that did so, and nothing makes up for their effect.
    """

    setup: Setup
    scenario: Scenario
    name: str | None = None

    def _project(self, arguments: dict[str, Any]) -> projection.Projection:
        with self.setup.naming():
            return self.setup.model(**arguments)

    @property
    def without_policy(self) -> dict[str, Any]:
        kept = {k: x for k, x in self.setup.arguments.items() if k not in POLICY}
        return kept | {"scenario": self.scenario}

    @property
    def has_policy(self) -> bool:
        given = self.setup.arguments | self.setup.members
        return "quota" in given or any(np.any(given[name] != 1) for name in POLICY[:2])

    @property
    def _target(self) -> dict[str, Any]:
        return {} if self.scenario == "mzero" else self.setup.baseline.target

    @cached_property
    def natural(self) -> projection.Projection:
        """The baseline without any policy."""
        result = self._project(self.without_policy | self._target)
        if "net" in self._target:
            self._note_missed(np.asarray(result.flows), self._target["net"])
        return result

    @cached_property
    def arguments(self) -> dict[str, Any]:
        """Those of the baseline, with its policy."""
        arguments = self.setup.arguments | {"scenario": self.scenario}
        if not self._target:
            return arguments
        return arguments | {"adjustment": self.natural.adjustment}

    @cached_property
    def baseline(self) -> projection.Projection:
        if self.setup.members:
            raise InputError(
                f"{listed(self.setup.members)} has replicates. Use projection_ensemble."
            )
        result = self._project(self.arguments) if self.has_policy else self.natural
        note_unused(self.setup, self.scenario)
        if not (self._target and self.setup.by_birthplace):
            self._note_caps(result)
        return result

    @cached_property
    def changed(self) -> dict[str, Any]:
        """The arguments after the what-if, if there is one."""
        setup = self.setup
        if not setup.changes:
            return self.arguments
        counted = np.asarray(self.baseline.flows) * (1 - setup.arguments.get("exempt", 0))
        if isinstance(self.baseline, projection.BirthplaceProjection):
            returns = np.asarray(self.baseline.returning) * setup.arguments["exempt_returns"]
            counted = (counted - returns).clip(0)
        years = setup.vital.years
        after = changed_quotas(
            setup.quotas, setup.changes, counted, years, setup.scale, setup.notes
        )
        return self.arguments | {"quota": after.places, "pools": after.pools}

    @cached_property
    def what_if(self) -> projection.Projection:
        return self._project(self.changed) if self.setup.changes else self.baseline

    def _note_missed(self, flows: np.ndarray, net: np.ndarray) -> None:
        allowed = np.abs(net.sum(1, keepdims=True)) / np.maximum(np.abs(net).sum(1)[:, None], 1)
        gaps = np.abs(flows.sum(1) - flows.sum(2) - net)
        gaps = np.where(gaps > (2 * allowed + 0.01) * np.abs(net) + 1, gaps, 0).max(0)
        if gaps.any():
            names = np.array(self.setup.vital.regions, object)[gaps > 0]
            self.setup.notes.append(
                finding(
                    "The open corridors and the people there cannot give the UN's net migration of "
                    "these regions, each with its largest gap in a step: {gaps}.",
                    gaps=sizes_of(names, gaps[gaps > 0]),
                )
            )

    def _note_caps(self, result: projection.Projection) -> None:
        vital, scenario = self.setup.vital, self.scenario
        name = self.name or (scenario if isinstance(scenario, str) else "")
        for counts, text in ((result.capped, _CAPPED), (result.shifted, _SHIFTED)):
            if (moves := np.asarray(counts)).any():
                some = moves.any(0)
                share = moves.sum() / (np.sum(result.flows) + np.sum(result.capped)).item()
                self.setup.notes.append(
                    (routine if share < _FEW else finding)(
                        text,
                        share=100 * share,
                        scenario=f"The scenario {name}".strip(),
                        year=str(vital.years[moves.any(1).argmax()]),
                        total=moves.sum(),
                        sizes=sizes_of(np.array(vital.regions, object)[some], moves.sum(0)[some]),
                    )
                )


def default_scenario(setup: Setup, scenario: Any) -> Any:
    """None stands for hmean with flows, and for the rates as they are with stocks."""
    return ("cemr" if setup.by_birthplace else "hmean") if scenario is None else scenario


def _labelled(setup: Setup, result: projection.Projection) -> xr.Dataset:
    variables = fields(result, _FIELDS)
    for name, values in _indicators(result).items():
        variables[name] = (
            ("year" if len(values) > len(result.flows) else "year0", "region"),
            values,
        )
    if result.layers is not None:
        layers = np.asarray(result.layers)
        known = [
            dim for dim, size in zip(("sex", "age"), layers.shape[3:], strict=True) if size > 1
        ]
        shape = layers.shape[:3] + tuple(size for size in layers.shape[3:] if size > 1)
        variables["split_flows"] = ((*_FIELDS["flows"], *known), layers.reshape(shape))
    if isinstance(result, projection.BirthplaceProjection):
        variables |= fields(result, _BY_BIRTHPLACE)
        foreign, everybody = (
            np.sum(np.asarray(x), (2, 3)) for x in (result.foreign_born, result.population)
        )
        share = foreign / np.where(everybody > 0, everybody, np.nan)
        variables["foreign_born_share"] = (("year", "region"), share)
    if result.turned_away is not None or setup.changes:
        refusals = (
            np.zeros(result.flows.shape)
            if result.turned_away is None
            else np.asarray(result.turned_away)
        )
        variables["turned_away"] = (_BY_AGE[:2], refusals.sum(1))
        variables["refusals"] = (_FIELDS["flows"], refusals)
    return setup.dataset(variables, ("year0", result.converged))


def _assumed(runs: Runs) -> dict[str, Any]:
    """The names of the baseline and the scenario, where they tell what was projected."""
    setup, scenario = runs.setup, runs.scenario
    named = runs.name is None and isinstance(scenario, str)
    # By birthplace, "cemr" only applies the baseline's rates as they are.
    names = (
        {"scenario": scenario} if named and not (setup.by_birthplace and scenario == "cemr") else {}
    )
    return names | ({"baseline": setup.baseline.name} if np.any(runs.baseline.flows) else {})


def _cases(runs: Runs) -> xr.Dataset:
    """One scenario, with its what-if if there is one."""
    setup = runs.setup
    ends = np.asarray(runs.baseline.population)[-1].sum((1, 2))
    label = "" if runs.name is None else f"Scenario {runs.name}: "
    if np.any(runs.baseline.flows):  # without migration, the UN's figures are not the aim
        setup.notes.extend(
            far_from_wpp(setup.demography, setup.vital, ends, setup.baseline.name, label)
        )
    assumed = _assumed(runs)
    if not setup.changes:
        return _labelled(setup, runs.baseline).assign_attrs(assumed)
    both = [runs.baseline, runs.what_if]
    result = xr.concat([_labelled(setup, one) for one in both], "case", data_vars="all")
    result = with_blocs(setup, result).assign_coords(case=list(CASES))
    return result.assign_attrs(assumed, what_if=setup.changes)


def with_blocs(setup: Setup, result: xr.Dataset) -> xr.Dataset:
    """`result` with each region's `bloc`, if there are any."""
    blocs, names = setup.quotas.blocs, np.array([*map(str, setup.quotas.bloc_names), ""])
    return result if blocs is None else result.assign_coords(bloc=("region", names[blocs]))


def project(
    demography: xr.Dataset,
    flows: Labelled | None = None,
    *,
    scenario: Scenario | Sequence[Scenario] | Mapping[str, Scenario] | None = None,
    **options: Unpack[ProjectionOptions],
) -> xr.Dataset:
    """`jaxmig.project` on labelled data, for the regions of the flows and under their names.

    With the option `stocks` in place of flows, it is `projection.project_by_birthplace`.

    Args:
        demography: As from `io.read_wpp`: `population` by region, sex, age and optionally year;
            `death_rate` (or `mortality`) and `fertility` by age; optionally `sex_ratio`. The rates
            may also be by year0, region and (death rates) sex. Ages are the groups' starts.
        flows: A flow table. Without it nobody moves.
        scenario: As in `jaxmig.project`. A list of names, or a dict from labels to scenarios,
            gives a first dimension `scenario`. By default "hmean" with flows, and with stocks
            "cemr", which applies the rates as they are.
        **options: See `ProjectionOptions`.

    Returns:
        The fields of `Projection`; the crude `birth_rate`, `death_rate`, `emigration_rate` and
        `immigration_rate`; `median_age`, `emigrant_median_age` and `immigrant_median_age`;
        `working_age` (15 to 64) and `support_ratio` (those for each person of 65 or more).
        With quotas there are `turned_away` and, by corridor, `refusals`; with flows by sex or age,
        `split_flows`. With stocks there are `stocks`, `foreign_born`, `foreign_born_share` and the
        `outward`, `returning` and `onward` flows. For a what-if, see `what_if_changes`.
    """
    setup = prepare(demography, flows, options)
    if isinstance(scenario, Sequence) and not isinstance(scenario, str):
        scenario = {x if isinstance(x, str) else str(i): x for i, x in enumerate(scenario)}
    if not isinstance(scenario, Mapping):
        return _cases(Runs(setup, default_scenario(setup, scenario)))
    if not scenario:
        raise InputError("`scenario` is empty. Name at least one.")
    results = [_cases(Runs(setup, one, name)) for name, one in scenario.items()]
    joined = xr.concat(results, "scenario", data_vars="all").assign_coords(scenario=list(scenario))
    return joined.assign_attrs(results[-1].attrs)


def flows_by_age(result: xr.Dataset) -> xr.DataArray:
    """A projection's moves by origin, destination, sex and age.

    For 200 countries this takes 13 MB a five-year period, so select the `year0` first.
    """
    emigrants = result["emigrants"].rename(region="origin")
    flows = result.get("split_flows", result["flows"])
    unknown = [dim for dim in ("sex", "age") if dim not in flows.dims]
    shares = (emigrants / emigrants.sum(unknown)).fillna(0)
    return (flows * shares).rename("flow").assign_attrs(result.attrs)
