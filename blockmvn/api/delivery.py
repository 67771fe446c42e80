"""Brings a result to where the user asked for it."""

from dataclasses import replace

import numpy as np

from blockmvn.engine.job import Job, Sizing
from blockmvn.engine.options import Options
from blockmvn.engine.resume import Request, Work, perform
from blockmvn.errors import InputError
from blockmvn.storage.locations import Location
from blockmvn.storage.result import Result
from blockmvn.tiles.grid import Grid
from blockmvn.tiles.labelled import SQUARE, Labelled
from blockmvn.tiles.step import copy


def deliver(request: Request, work: Work, out: Location | None, options: Options) -> Labelled:
    """Compute a result that is one array."""
    return perform(request, work, out, options).arrays["data"]


def save(array: Labelled, out: Location, options: Options) -> Labelled:
    (height, width), source = array.source.shape, array.source
    if not height * width:
        raise InputError(f"{array.name} is empty, so there is nothing to save.")
    if out is None:
        raise InputError("save needs a path to write to.")
    square = array.dimensions == SQUARE and height == width
    dtype = source.dtype if source.dtype.kind == "c" or source.dtype == "f4" else np.dtype("f8")
    precision = array.stated_precision if dtype == source.dtype else array.precision

    def work(job: Job) -> Result:
        grid = Grid.square(width, job.tile) if square else Grid.table(height, width, job.tile)
        target = job.result(grid, dtype, vector=array.ndim == 1)
        job.run(copy("write", job.admit(source, grid), target))
        saved = replace(array, source=target, stated_precision=precision)
        if square:
            saved = (
                replace(saved, rows=array.labels, cols=array.labels) if _one_sided(array) else saved
            )
        return Result("matrix", {"data": saved})

    sizing = Sizing(width, [source], itemsize=dtype.itemsize, rows=height)
    return deliver(Request("save", sizing, {"matrix": array}), work, out, options)


def _one_sided(array: Labelled) -> bool:
    return array.rows is None or array.cols is None
