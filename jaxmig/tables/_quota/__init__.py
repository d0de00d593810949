"""Flows under quotas."""
