"""What the past says of future migration. These fits run once, before a projection, in NumPy."""
