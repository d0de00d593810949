"""Age schedules of migration."""

from ._models import MODEL_SCHEDULES as MODEL_SCHEDULES
from ._profiles import gross_migraproduction_rate as gross_migraproduction_rate
from ._profiles import impose_profile as impose_profile
from ._profiles import median_age as median_age
from ._rogers_castro import RogersCastro as RogersCastro
