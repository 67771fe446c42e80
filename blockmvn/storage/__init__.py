"""Where tiles are kept: the Zarr layout of results, checksums, and what counts as finished."""
