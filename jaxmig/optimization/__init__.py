"""Constrained minimisation of any JAX function, with a solution that can be differentiated."""

from ._optimize import Optimum, optimize

__all__ = ["Optimum", "optimize"]
