"""Flows estimated from stocks."""
