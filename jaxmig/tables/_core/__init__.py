"""What every labelled verb shares: dimensions, alignment, flow tables, notes and results."""

import lazy_loader

# Lazily, so that a plot can align its input without importing JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
