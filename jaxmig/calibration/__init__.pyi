from ._calibrate import calibrate as calibrate
from ._losses import least_squares_loss as least_squares_loss
from ._losses import multinomial_loss as multinomial_loss
from ._losses import negative_binomial_loss as negative_binomial_loss
from ._losses import poisson_loss as poisson_loss
from ._result import Calibration as Calibration
from ._saving import load_parameters as load_parameters
from ._saving import save_parameters as save_parameters
