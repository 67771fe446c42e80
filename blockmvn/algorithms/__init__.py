"""The mathematics, as steps over tiles. Nothing here knows of Zarr, Dask or threads."""
