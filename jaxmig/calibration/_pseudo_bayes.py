"""The standard estimator of flows from stocks, from which the fits of flows start."""

MINIMUM, MIXING = 0.87, 0.13
"""The weights of the minimum and of the independent method (Azose and Raftery 2019)."""
