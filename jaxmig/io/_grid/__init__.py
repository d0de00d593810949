"""Bytes to a grid of cells: encodings, delimiters, workbooks and numbers."""
