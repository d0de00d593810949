"""The projections that one scenario of a labelled study needs, each made once."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from ... import projection
from ..._batching import Progress
from ..._errors import InputError, listed
from ..._notes import finding, routine, to_check
from .._core import sizes_of
from ._policy import Admitted, policies, unfilled
from ._prepare import Setup, as_arrays
from ._targets import meet_targets

Scenario = str | projection.Transfer | Callable[[jax.Array, jax.Array], jax.Array]

_IGNORED = {
    "cemr": ["admission"],
    "cimr": ["emigration"],
    "cmig": ["emigration", "admission"],
    "mzero": ["emigration", "admission"],
}
FEW = 0.001  # of all moves
_CAPPED = (
    "{scenario} asks some groups for more emigrants than there are, first in the step from {year}. "
    "So {total:,.0f} moves ({share:.3g}% of all) are not made, out of {sizes}."
)
_SHIFTED = (
    "{scenario} empties some age groups, first in the step from {year}. So {total:,.0f} emigrants "
    "({share:.3g}% of all) are taken from other ages, in {sizes}."
)


@dataclass(frozen=True)
class Runs:
    """A scenario's study and its projections.

    A baseline that has a net migration to meet does so without any policy. Policies then act on the
    rates that did so, and nothing makes up for their effect.
    """

    setup: Setup
    scenario: Scenario
    name: str | None = None
    progress: Progress | None = None
    unmet: list[str] = field(default_factory=list)  # the notes on intakes that `after` misses

    @classmethod
    def of(cls, setup: Setup, scenario: Scenario | None, **more: Any) -> "Runs":
        return cls(setup, setup.study.scenario if scenario is None else scenario, **more)

    @cached_property
    def draft(self) -> projection.Study:
        """The study in this scenario, before its policy has its figures."""
        study, scenario = self.setup.study, self.scenario
        if self.setup.plan.by_birthplace and not isinstance(scenario, str | projection.Transfer):
            raise InputError("By birthplace, `scenario` must be a name or a `Transfer`.")
        for name in _IGNORED.get(scenario, ()) if isinstance(scenario, str) else ():
            path = self.setup.members.get(name, getattr(study.status_quo, name))
            if path is not None and np.any(np.asarray(path) != 1):
                self.setup.notes.append(
                    to_check(f"The {name} path has no effect under {scenario}.")
                )
        if scenario == "mzero":
            nobody = dict.fromkeys(("from_abroad", "to_abroad", "to_abroad_rate"))
            nobody = nobody if isinstance(study.baseline, projection.FlowBaseline) else {}
            study = replace(
                study, baseline=replace(study.baseline, net=None, net_rate=None, **nobody)
            )
        return replace(
            study, scenario=as_arrays(projection.read_transfer(scenario, len(study.regions)))
        )

    @cached_property
    def _natural(self) -> projection.Projection:
        """The projection without any policy."""
        with self.setup.naming():
            result = replace(self.draft, policy=projection.Policy()).run()
        if (net := self.draft.baseline.net) is not None:
            self._note_missed(np.asarray(result.flows), np.asarray(net))
        return result

    @property
    def _is_steered(self) -> bool:
        return self.draft.baseline.net is not None or self.draft.baseline.net_rate is not None

    @cached_property
    def settled(self) -> projection.Study:
        """The draft, with the adjustment that gives its baseline's net migration."""
        return self.draft.adjusted_as(self._natural) if self._is_steered else self.draft

    @cached_property
    def before(self) -> projection.Projection:
        """The projection under the status quo."""
        if self.setup.members:
            raise InputError(
                f"{listed(self.setup.members)} has replicates. Use projection_ensemble."
            )
        if jax.tree.leaves(self.draft.status_quo):
            with self.setup.naming():
                result = replace(self.settled, policy=self.draft.status_quo).run()
        else:
            result = self._natural
        if not (self._is_steered and self.setup.plan.by_birthplace):
            self._note_caps(result)
        return result

    @cached_property
    def _planned(self) -> projection.Policy:
        """The policy after the what-if, before any target."""
        setup = self.setup
        if setup.plan.is_empty:
            return self.draft.policy
        admitted = Admitted.of(self.before, self.draft.status_quo)
        return as_arrays(
            policies(setup.plan, setup.standing, self.draft.vital, admitted, setup.notes)[1]
        )

    @cached_property
    def _met(self) -> tuple[projection.Answer, pd.DataFrame]:
        study = replace(self.settled, policy=self._planned.resolved(self.before))
        with self.setup.naming():
            return meet_targets(
                study,
                self.setup.goals,
                self.setup.plan,
                self.before,
                self.progress,
                self.setup.notes,
            )

    @property
    def targets(self) -> pd.DataFrame | None:
        """Each goal in each of its years, with its price."""
        return self._met[1] if self.setup.goals else None

    @cached_property
    def policy(self) -> projection.Policy:
        """With the admissions that meet the targets. Its other changes may be relative."""
        if not self.setup.goals:
            return self._planned
        planned: Any = self._planned
        found: Any = self._met[0].study.policy
        steered = np.isfinite(found.admissions) & np.isinf(planned.admissions)
        admissions = np.where(steered, found.admissions, planned.admissions)
        return as_arrays(replace(planned, admissions=admissions, outside_only=found.outside_only))

    @cached_property
    def fixed(self) -> projection.Study:
        """The settled study, with its policy in numbers of places."""
        policy = self.policy.resolved(self.before) if self.policy.is_relative else self.policy
        return replace(self.settled, policy=policy)

    @cached_property
    def after(self) -> projection.Projection:
        """The projection under the policy."""
        if self.setup.plan.is_empty:
            return self.before
        with self.setup.naming():
            result = self._met[0].result if self.setup.goals else self.fixed.run()
        self.unmet.extend(unfilled(self.setup.plan, self.fixed.policy, result))
        self.setup.notes.extend(self.unmet)
        return result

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
                    (routine if share < FEW else finding)(
                        text,
                        share=100 * share,
                        scenario=f"The scenario {name}".strip(),
                        year=str(vital.years[moves.any(1).argmax()]),
                        total=moves.sum(),
                        sizes=sizes_of(np.array(vital.regions, object)[some], moves.sum(0)[some]),
                    )
                )
