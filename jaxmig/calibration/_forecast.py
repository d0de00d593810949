from . import CANDIDATES as CANDIDATES
from . import TERMS as TERMS
