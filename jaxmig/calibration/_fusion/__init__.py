"""Reported flows, fused with what the stocks imply."""
