"""The figure that sums up each model's result."""
