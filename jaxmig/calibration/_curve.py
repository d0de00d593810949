from . import NAMES as NAMES
from . import PRESENT as PRESENT
