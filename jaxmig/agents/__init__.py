"""Persons: a virtual population, the walk under quotas, and life histories."""

from ._decision import STAGES as STAGES
from ._decision import StagedDecision as StagedDecision
