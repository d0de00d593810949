"""Fits of age schedules."""
