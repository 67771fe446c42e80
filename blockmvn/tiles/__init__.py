"""The vocabulary of every other layer: grids, sources, targets, steps and kernels."""
