"""What every labelled verb shares: dimensions, alignment, flow tables, notes and results."""
