"""Brings a result to where the user asked for it."""

import os
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from blockmvn.calls.call import Work, perform
from blockmvn.calls.outputs import FileOutput, Output, ZarrOutput
from blockmvn.calls.request import Request
from blockmvn.calls.stored_factor import stored_vector
from blockmvn.engine.budget import Workload
from blockmvn.engine.job import Job
from blockmvn.engine.options import Options
from blockmvn.errors import InputError
from blockmvn.formats.choice import Hints
from blockmvn.formats.reader import open_path
from blockmvn.formats.writer import Writer, writer_for
from blockmvn.storage.locations import Location, folder_at
from blockmvn.storage.memory import MemoryTiles
from blockmvn.storage.remote import RemoteFolder
from blockmvn.storage.result import Result
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.held import Held
from blockmvn.tiles.labelled import SQUARE, Labelled, as_column
from blockmvn.tiles.source import DType, Source
from blockmvn.tiles.step import copy


def _reopened(path: str, shape: Sequence[int]) -> Labelled:
    """A file that we wrote, whose shape leaves nothing to guess."""
    if not all(shape):  # as text, it has no numbers to open
        return Labelled(Held(np.empty(shape)), path, ndim=len(shape))
    array = open_path(path, Hints(vector=len(shape) == 1, table=True))
    return as_column(array) if len(shape) == 1 else array


def _version(path: str) -> object:
    """Differs once the file has been written again."""
    folder = folder_at(path)
    if isinstance(folder, RemoteFolder):
        return folder.version()
    with suppress(OSError):
        status = os.stat(path)
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None


class _Lazy(Source):
    """A file that was just written. Parsing it again waits until someone reads it."""

    portable = False

    def __init__(self, path: str, written: Labelled) -> None:
        self.shape, self.dtype = written.source.shape, written.source.dtype
        self._open = partial(_reopened, path, written.shape)
        self._lock = threading.Lock()
        self._source: Source | None = None
        self._path, self._stamp = path, _version(path)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_lock": None, "_source": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        with self._lock:
            if self._source is None:
                # The shape and labels in hand are those of the file as we wrote it.
                if _version(self._path) != self._stamp:
                    raise InputError(
                        f"{self._path} has changed or gone since it was written. Open it again."
                    )
                self._source = self._open().source
        self._source.read(rows, cols, out)


class _Export(FileOutput):
    def __init__(self, location: Location, writer: Writer) -> None:
        super().__init__(location)
        self.writer = writer

    def prepare(self, job: Job) -> None:
        def check(grid: Grid, dtype: DType) -> float:
            self.writer.load(is_complex=dtype.kind == "c")
            self.writer.band(grid.shape, dtype.itemsize, job.room)
            return self.writer.entry_bytes / 8

        job.export = check

    def write(self, path: str, array: Labelled, job: Job) -> None:
        for held in list(job.budget.holdings):  # the export was promised their room
            if isinstance(held, MemoryTiles):
                job.release(held)
        self.writer.save(path, array, job.room, job.options.progress)

    def as_written(self, array: Labelled) -> Labelled:
        source = _Lazy(self.folder.path, array)
        return replace(array, source=source, name=self.name, path=self.folder.path)

    def reopen(self, shape: Sequence[int]) -> Labelled:
        return _reopened(self.name, shape)


def deliver(request: Request, work: Work, out: Location | None, options: Options) -> Labelled:
    """Compute a result that is one array, in the format that the suffix of `out` names."""
    output: Output | None = None
    if out is not None:
        output = ZarrOutput(out)
        if writer := writer_for(output.name):
            writer.load(is_complex=False)
            output = _Export(out, writer)
    return perform(request, work, output, options).arrays["data"]


def deliver_parts(
    request: Request, work: Work, out: Location | None, options: Options, *, reuse: bool = False
) -> Result:
    """Compute a factor, or another result of several arrays."""
    output = None if out is None else ZarrOutput(out)
    if output and writer_for(output.name):
        raise InputError(
            f"{out} cannot hold this result, which goes to Zarr only. Use .zarr, and export with "
            "`save` or `convert`."
        )
    return perform(request, work, output, options, reuse=reuse)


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
        if square and not (array.rows and array.cols):
            saved = replace(saved, rows=array.labels, cols=array.labels)
        arrays = {"data": saved}
        if array.mean is not None:
            arrays["mean"] = stored_vector(job, "mean", array.mean, saved.rows)
        return Result("matrix", arrays)

    workload = Workload(width, [source], itemsize=dtype.itemsize, rows=height)
    return deliver(Request("save", workload, {"matrix": array}), work, out, options)
