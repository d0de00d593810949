"""A grid to labelled entries: headings, orientation, totals and places."""
