"""Where a job keeps its results and intermediate results: in memory or in folders."""

import uuid
from collections import Counter

from blockmvn import messages
from blockmvn.errors import BudgetError
from blockmvn.storage.chunks import StoredTiles
from blockmvn.storage.compressed import CompressedTiles
from blockmvn.storage.draft import Draft
from blockmvn.storage.folder import Folder
from blockmvn.storage.memory import MemoryTiles
from blockmvn.storage.temporary import TemporaryFolder
from blockmvn.tiles.grid import Grid
from blockmvn.tiles.source import DType, Source, Target


def stored_bytes(grid: Grid, dtype: DType, share: float) -> int:
    (rows, cols), (height, width) = grid.counts, grid.chunk
    return int(rows * cols * share * (height * width * dtype.itemsize + 4096))


def place_of(path: str) -> str:
    """The `out` or `scratch` that one of our own folders belongs to."""
    return path.partition(".partial/")[0].partition("/blockmvn-")[0]


class Workspace:
    """Hands out stored arrays, and checks that those not yet written will fit on the disk."""

    def __init__(self, draft: Draft | None, scratch: str | None) -> None:
        self.draft, self._parent = draft, scratch
        self.keeps = draft is not None
        """Results go to `out`, and an interrupted job is resumed."""
        self.temporary: TemporaryFolder | None = None
        self.made: list[Target] = []
        """The intermediate results on disk."""
        self._witnesses: list[str] = []
        self._names: Counter[str] = Counter()
        self._unwritten: dict[StoredTiles, int] = {}

    @property
    def scratch(self) -> Folder:
        if self.draft:
            return self.draft.scratch
        self.temporary = self.temporary or TemporaryFolder(self._parent)
        return self.temporary.folder

    def witnesses(self) -> list[str]:
        """A new file in each place that is written to, which every worker must be able to see."""
        if not self._witnesses:
            for folder in [self.scratch, *([self.draft.run] if self.draft else [])]:
                folder.make()
                folder.put("witness", uuid.uuid4().bytes)
                self._witnesses.append(f"{folder}/witness")
        return self._witnesses

    def unique(self, name: str) -> str:
        """Names repeat in order when a job is run again, which is how it finds its work."""
        self._names[name] += 1
        return f"{name}-{self._names[name]}"

    def stored(
        self,
        name: str,
        grid: Grid,
        dtype: DType,
        share: float,
        *,
        final: bool,
        vector: bool = False,
        compressed: bool = False,
    ) -> Target:
        final = final and self.keeps
        folder, work = self._folders(name, final)
        tiles = (CompressedTiles if compressed else StoredTiles)(
            folder, grid, dtype, work=work, padded=final, vector=vector
        )
        self.made += [tiles] * (not final)
        return self._booked(tiles, share)

    def _folders(self, name: str, final: bool) -> tuple[Folder, Folder]:
        """For an array's chunks, and for its unfinished sums."""
        if final and self.draft:
            folder, work = self.draft.result / name, self.draft.run / "work" / name
        else:
            folder = self.scratch / name
            work = folder / "work"
        folder.make()
        work.make()
        return folder, work

    def _booked(self, tiles: StoredTiles, share: float) -> Target:
        if isinstance(tiles, CompressedTiles):  # only the diagonal is certain
            share = min(share, 1 / len(tiles.grid.rows))
        tiles.owner = self.temporary
        self._unwritten[tiles] = stored_bytes(tiles.grid, tiles.dtype, share)
        return tiles

    def in_memory(self, grid: Grid, dtype: DType) -> Target:
        return MemoryTiles(grid, dtype)

    def remove(self, source: Source, failed: bool) -> None:
        """Delete an intermediate result, unless a resumed run might have to compute it again."""
        if isinstance(source, StoredTiles):
            self._unwritten.pop(source, None)
            if failed or not self.draft:
                source.folder.remove()

    def check_disk(self, later: int = 0, *, final: bool = False) -> None:
        """`later` bytes will be asked for as well, in the result if `final` and else in scratch."""
        needed: dict[int, tuple[Folder, int, int]] = {}
        wanted = [
            (tiles.folder, nbytes - sum(tiles.folder.files().values()))
            for tiles, nbytes in self._unwritten.items()
            if tiles.checksums is None and not tiles.remote
        ]
        if later:
            wanted.append((self.draft.result if final and self.draft else self.scratch, later))
        for folder, nbytes in wanted:
            if space := folder.free():
                device, free = space
                needed[device] = folder, nbytes + needed.get(device, (None, 0))[1], free
        for folder, total, free in needed.values():
            if total > free:
                place = place_of(folder.path)
                raise BudgetError(
                    f"this needs {messages.size(total)} of disk at {place}, where "
                    f"{messages.size(free)} is free. Free some, or point `out` and `scratch` "
                    "at a larger disk."
                )
        self._unwritten = {t: n for t, n in self._unwritten.items() if t.checksums is None}
