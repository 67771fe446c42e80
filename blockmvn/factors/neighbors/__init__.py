"""Nearest-neighbour (Vecchia) factors, in blocks. docs/spatial.md has the method."""
