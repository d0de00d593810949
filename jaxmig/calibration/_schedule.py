from . import offered_sizes as offered_sizes
