"""Dask arrays."""

from typing import Any

import numpy as np

from blockmvn.errors import InputError
from blockmvn.formats.sliced import Sliced
from blockmvn.tiles.labelled import Labelled


class DaskArray(Sliced):
    def cut(self, rows: slice, cols: slice) -> Any:
        return super().cut(rows, cols).compute(scheduler="synchronous")


def from_dask(value: Any, name: str) -> Labelled:
    if np.isnan(value.shape).any():
        raise InputError(f"{name} has chunks of unknown size. Call compute_chunk_sizes() first.")
    return Labelled(DaskArray(value, name, value.chunksize), name, ndim=value.ndim)
