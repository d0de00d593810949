"""Populations projected over time."""
