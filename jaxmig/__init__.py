"""Differentiable models of international migration, in JAX."""

import lazy_loader

from ._with_jax import import_with_jax as _import_with_jax

# The public names are listed in __init__.pyi. They load on first use, so that the command line
# can answer --help without importing JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# This module adds to the key by which JAX finds its programs. If that happened on first use, the
# program that was being traced, and every earlier one, would be traced and compiled again.
_import_with_jax(f"{__name__}._batching")
