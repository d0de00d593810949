"""Fits that estimate or forecast flow tables."""
