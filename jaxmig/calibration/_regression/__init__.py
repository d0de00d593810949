"""Poisson regressions with fixed effects, and choice models."""
