"""The covariance of chosen variables, in any order."""

import numpy as np

from blockmvn.matrices.operand import Operand
from blockmvn.tiles.arithmetic import reorder
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.source import Held, Source, Taken
from blockmvn.tiles.sparse import SparseRows
from blockmvn.tiles.step import Runner


class Shuffled(Taken):
    """Each of its tiles has entries from every chunk of `base`, so a job puts it in order first."""

    def __init__(self, base: Source, variables: Array) -> None:
        super().__init__(base, variables, variables, 256)
        self.decodes, self.behind = True, max(base.behind, base.shape[0])

    def formed(self, run: Runner) -> Source:
        base = run.admit(self.base, Grid.square(self.base.shape[0], run.tile), reread=True)
        ascending = np.sort(self.rows)
        places = np.searchsorted(ascending, self.rows)
        dtype = np.result_type(self.dtype, np.float32)
        out = run.scratch("taken", Grid.square(len(places), run.tile), dtype)
        reorder(run, base.take(ascending, ascending), out, places, places)
        out.symmetric, out.points, out.formula = self.symmetric, self.points, self.formula
        return out


def principal(source: Source, variables: Array) -> Source:
    """These rows and the same columns, with all of the structure that they keep."""
    if len(variables) == source.shape[0] and (np.diff(variables) > 0).all():
        return source
    if isinstance(source, Operand):
        return source.of(principal(source.base, variables), variables)
    if isinstance(source, SparseRows):
        return SparseRows(source.matrix[variables][:, variables], source.dtype)
    if part := source.subset(variables):
        return part
    if isinstance(source, Held) or (np.diff(variables) > 0).all():
        return source.take(variables, variables)
    return Shuffled(source, variables)
