"""One call's run: its budget, its tile size, and the steps and arrays that it asks for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blockmvn import messages
from blockmvn.engine import budget, machine, plan
from blockmvn.engine.budget import Footprint
from blockmvn.engine.cluster import Cluster, connect
from blockmvn.engine.options import Options, ProcessMemory
from blockmvn.engine.progress import Progress
from blockmvn.engine.threads import Threads
from blockmvn.engine.workspace import Workspace, stored_bytes
from blockmvn.errors import BudgetError
from blockmvn.storage.memory import ArrayTiles, MemoryTiles
from blockmvn.tiles.grid import STRIP, Grid, table_height
from blockmvn.tiles.source import DType, Receipt, Source, Target
from blockmvn.tiles.step import Step
from blockmvn.tiles.views import View

_CHEAP = 128 * 2**20
"""Intermediate results of a resumable run stay in memory only up to here: about a second's work."""
_SMALLEST_TILE = 64


@dataclass(frozen=True)
class Sizing:
    """What the choice of a tile size needs to know about a job."""

    d: int
    inputs: Sequence[Source] = ()
    """The first suggests the tile size, if it is stored in square chunks."""
    returns: int = 0
    """Bytes of the result, should it be returned in memory."""
    itemsize: int = 8
    tile: int | None = None
    """The tile size of a factor that the job uses."""
    rows: int = STRIP
    """The most observations in any table of the job."""
    compressed: bool = False

    def preferred(self) -> int:
        if self.tile:
            return self.tile
        if self.compressed:  # larger tiles mean fewer products, but a larger dense diagonal
            return even_tile(self.d, min(max(int(6 * self.d**0.5), 128), 2000))
        chunk = self.inputs[0].chunk if self.inputs else None
        if chunk and chunk[0] == chunk[1] and 400 <= chunk[0] <= min(2048, self.d // 4):
            return chunk[0]
        return even_tile(self.d, min(max(self.d // 8, 512), 1000 if self.d < 50_000 else 2000))

    def task_bytes(self, tile: int) -> int:
        """Enough for the hungriest step of any algorithm, one tile at a time."""
        tile = max(1, min(tile, self.d))
        table = max(tile * tile, min(self.rows, table_height(self.d, tile)) * tile)
        workspace = max((source.workspace for source in self.inputs), default=0)
        product = Footprint(
            table,
            table,
            tile * tile,
            (2 + 2 * self.compressed) * tile * tile,
            self.itemsize,
            workspace,
        )
        return max(product.task_bytes(), self.decoding_bytes())

    def decoding_bytes(self) -> int:
        """Enough to pass one chunk of any input on to scratch."""
        footprints = [
            Footprint(math.prod(source.chunk), itemsize=self.itemsize, workspace=source.workspace)
            for source in self.inputs
            if source.decodes and source.chunk
        ]
        return max((footprint.task_bytes() for footprint in footprints), default=0)


def even_tile(d: int, most: int) -> int:
    """A tile size near `most` that leaves the last tile nearly full."""
    count = max(1, round(d / most))
    return max(1, d) if count == 1 else 4 * math.ceil(d / count / 4)


@dataclass
class Job:
    """Implements `Runner`."""

    options: Options
    workspace: Workspace
    tile: int = 0
    seed: int = 0
    resumed: bool = False
    began: bool = False
    export: Callable[[Grid, DType], float] | None = None
    """Refuses a result that could not be exported, or gives the file's size relative to it."""
    _held: dict[object, int] = field(default_factory=dict)
    _unsealed: dict[object, list[Receipt]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.cluster = connect(self.options.scheduler, self.options.memory, self.workspace)
        memory = self.options.memory or machine.available_memory() // 4
        machine.trim()
        self.baseline = machine.resident() if isinstance(memory, ProcessMemory) else 0
        self.memory = memory
        self.threads = Threads(self.options.workers or machine.cores())

    def __enter__(self) -> "Job":
        try:
            if self.cluster:
                self.cluster.check()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self.cluster:
            self.cluster.close()

    @property
    def room(self) -> int:
        """Bytes of this process's budget that nothing holds."""
        return budget.usable(self.memory - self.baseline) - sum(self._held.values())

    def short_of(self, nbytes: int, what: str, or_else: str = "") -> BudgetError:
        enough = self.baseline + budget.memory_for(nbytes + sum(self._held.values()))
        enough += 4 * 2**20 if self.baseline else 0  # the size at start varies a little
        own = f", {messages.size(self.baseline)} of it for Python itself" if self.baseline else ""
        return BudgetError(
            f"{what} does not fit in memory={messages.size(self.memory)}. "
            f"{or_else + ', or raise' if or_else else 'Raise'} `memory` to "
            f"{messages.size(enough)}{own}."
        )

    def choose_tile(self, sizing: Sizing, fixed: int | None = None) -> None:
        """Keep a given tile size. Otherwise halve the usual one until a single task fits."""
        returns = 0 if self.workspace.draft else sizing.returns
        given = fixed or self.options.tile
        tile = min(given or sizing.preferred(), max(sizing.d, 1))
        room = min(self.room - returns, self.cluster.room) if self.cluster else self.room - returns
        while not given and tile > _SMALLEST_TILE and sizing.task_bytes(tile) > room:
            tile = -(-tile // 2)
        self.tile = tile
        self._task_bytes = needed = sizing.task_bytes(tile)
        if returns + needed <= self.room:
            return
        if returns > needed:
            what = f"the result ({messages.size(returns)})"
            raise self.short_of(returns + needed, what, "Pass `out` to write it to disk")
        if needed == sizing.decoding_bytes():
            what = "a chunk of the input, which can only be decoded whole,"
            raise self.short_of(returns + needed, what, "Store it in smaller chunks")
        smaller = "Choose a smaller `tile`" if self.options.tile and not fixed else ""
        raise self.short_of(returns + needed, f"work on tiles of {tile:,}", smaller)

    def reserve(self, nbytes: int, what: str, or_else: str = "") -> None:
        if nbytes > 2**18:
            if nbytes > self.room - 0.8 * self._task_bytes:  # which allows for spare tiles
                raise self.short_of(nbytes + self._task_bytes, what, or_else)
            self._held[object()] = nbytes

    def result(
        self, grid: Grid, dtype: DType, *, name: str = "data", vector: bool = False
    ) -> Target:
        """Room for a result: at `out` if there is one, else in a NumPy array."""
        if self.workspace.draft:
            export = self.export(grid, dtype) if self.export and name == "data" else 0.0
            return self.workspace.stored(name, grid, dtype, 1.0 + export, final=True, vector=vector)
        nbytes = grid.shape[0] * grid.shape[1] * dtype.itemsize
        if nbytes > self.room:
            what = f"the result ({messages.size(nbytes)})"
            raise self.short_of(nbytes + self._task_bytes, what, "Pass `out` to write it to disk")
        target = self.scratch(name, grid, dtype) if self.cluster else ArrayTiles(grid, dtype)
        self._held[target] = nbytes
        return target

    def expect(self, grid: Grid, dtype: DType, share: float, *, lasting: bool) -> None:
        """Refuse now if a later array will not fit the disk beside those asked for so far."""
        nbytes = stored_bytes(grid, dtype, share)
        if nbytes > (_CHEAP if self.workspace.draft else self.room) and not self.resumed:
            self.workspace.check_disk(nbytes, final=lasting)

    def lasting(
        self, name: str, grid: Grid, dtype: DType, share: float = 1.0, compressed: bool = False
    ) -> Target:
        """Room for a result that is handed back as tiles: at `out`, else wherever it fits."""
        if self.workspace.draft:
            return self.workspace.stored(
                name, grid, dtype, share, final=True, compressed=compressed
            )
        return self.scratch(name, grid, dtype, share, compressed)

    def scratch(
        self, name: str, grid: Grid, dtype: DType, share: float = 1.0, compressed: bool = False
    ) -> Target:
        name = self.workspace.unique(name)
        (rows, cols), (height, width) = grid.counts, grid.chunk
        nbytes = int(rows * cols * share * (height * width * dtype.itemsize + 400))
        comfort = 2 * self._task_bytes * self.threads.workers
        fits = nbytes <= self.room - comfort or nbytes <= min(self.room - self._task_bytes, 2**20)
        if fits and not self.cluster and not (self.workspace.draft and nbytes > _CHEAP):
            target = MemoryTiles(grid, dtype)
            target.workspace = compressed * height * width * dtype.itemsize // 2  # thin products
            self._held[target] = nbytes
            return target
        return self.workspace.stored(name, grid, dtype, share, final=False, compressed=compressed)

    def release(self, target: Source, *, failed: bool = False) -> None:
        self.workspace.remove(target, failed)
        if self._held.pop(target, None) and isinstance(target, MemoryTiles):
            target.tiles.clear()

    @staticmethod
    def nested(source: Source, grid: Grid) -> bool:
        """Whether every chunk of `source` lies within one tile."""
        axes = zip((grid.rows, grid.cols), source.chunk or (1, 1), strict=True)
        return all(edge % size == 0 for axis, size in axes for edge in axis.edges[:-1])

    def admit(self, source: Source, grid: Grid, *, reread: bool = False) -> Source:
        # Every input is numbered, staged or not, so that a resumed run with another budget or
        # scheduler cannot take one input's copy for another's.
        return self._admit(self.workspace.unique("input"), source, grid, reread)

    def _admit(self, name: str, source: Source, grid: Grid, reread: bool) -> Source:
        stays = source.portable or not self.cluster
        if isinstance(source, View) and (source.decodes or not stays):
            inner = Grid.table(*source.base.shape, self.tile)
            return source.on(self._admit(name, source.base, inner, True))
        nested = not source.decodes or self.nested(source, grid)
        if stays and (not source.decodes or (nested and not reread)):
            return source
        # Decode each chunk once, and keep the pieces into which the tiles cut it.
        entries = 4 * max(grid.chunk[0] * grid.chunk[1], STRIP)
        entries = min(entries, self.room // (128 * self.threads.workers))
        blocks = grid if nested else source.pieces(entries)
        pieces = Grid(grid.rows.merged(blocks.rows), grid.cols.merged(blocks.cols))
        dtype = np.result_type(source.dtype, np.float32)
        # Other budgets cut other pieces, which a resumed run must not mistake for its own.
        staged = self.scratch("{}-{}x{}".format(name, *blocks.chunk), pieces, dtype)
        staged.symmetric = source.symmetric
        self.run(Step("read", blocks, dtype, staged, source))
        return staged

    def _cluster_for(self, step: Step) -> Cluster | None:
        """What only this process can read is copied to scratch by its own threads."""
        return self.cluster if all(source.portable for source in step.sources()) else None

    def layout(self, step: Step) -> tuple[int, int]:
        """How many tasks of a step run at once, and the memory of each."""
        least = Footprint.of(step).task_bytes()
        if cluster := self._cluster_for(step):
            cluster.survey()  # workers come and go
            if least > cluster.room:
                address = min(cluster.workers, key=lambda at: cluster.workers[at][1])
                raise BudgetError(
                    f"a task needs {messages.size(least)}, but worker {address} has room for "
                    f"{messages.size(cluster.room)}. Raise its memory limit or `memory`, "
                    "or choose a smaller `tile`."
                )
            return cluster.share(least)
        workers, memory = self.threads.workers, self.room
        if least > memory:
            what = "work on tiles of {:,} × {:,}".format(*step.grid.chunk)
            raise self.short_of(least, what, "Choose a smaller `tile`" if self.options.tile else "")
        workers = min(workers, memory // least)
        return workers, memory // workers

    def run(self, step: Step) -> dict[tuple[int, int], Any]:
        if not all(step.grid.shape):
            if step.out:
                step.out.seal([])
            return {}
        workers, memory = self.layout(step)
        self.workspace.check_disk()
        self.began, executor = True, self._cluster_for(step) or self.threads
        progress = Progress(step, self.options.progress and math.prod(step.grid.counts) > 1)
        receipts, reports = self._unsealed.pop(step.out, []), {}
        try:
            for tasks in plan.tasks(step, memory, workers):
                for outcome in executor.run(step, tasks, workers, progress):
                    receipts += outcome.receipts
                    reports.update(outcome.reports)
        finally:
            progress.close()
            machine.trim()
        if step.only is not None and step.only.stop < len(step.grid.rows):
            self._unsealed[step.out] = receipts
        elif step.out:
            step.out.seal(receipts)
        return reports
