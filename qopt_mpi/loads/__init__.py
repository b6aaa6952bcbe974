"""Loads: each becomes weighted points in cells, of derivative order 0, 1 or 2."""
