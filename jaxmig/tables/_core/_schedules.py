"""What the labelled verbs take for an age schedule."""

from typing import TypeAlias

from ...schedules import RogersCastro
from ._types import Labelled

Schedule: TypeAlias = RogersCastro | str | Labelled
"""A Rogers-Castro schedule, the name of a model schedule, or parameters by name."""
