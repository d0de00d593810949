"""Models fitted to data."""
