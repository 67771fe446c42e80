"""Fits steps to the memory budget, runs them as a Dask graph, and resumes them."""
