"""Age schedules of migration."""

from ._models import MODEL_SCHEDULES
from ._profiles import gross_migraproduction_rate, impose_profile, median_age
from ._rogers_castro import RogersCastro

__all__ = [
    "MODEL_SCHEDULES",
    "RogersCastro",
    "gross_migraproduction_rate",
    "impose_profile",
    "median_age",
]
