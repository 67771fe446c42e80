"""How much of their variance the sites explain at many places, without keeping the weights."""

from functools import partial

import numpy as np

from blockmvn.factors.root import Factorization
from blockmvn.factors.rowwise import RowWise, Verb
from blockmvn.factors.tiled import Tiled
from blockmvn.tiles.arithmetic import column_of, double
from blockmvn.tiles.bands import band_height
from blockmvn.tiles.grid import Array, Axis, Grid
from blockmvn.tiles.source import Source
from blockmvn.tiles.step import Place, Runner, Step


def _squares(tile: Array, place: Place, *, root: RowWise, across: Source) -> Array:
    band = across.block(place.rows)
    root.apply(Verb.WHITEN, band)
    tile[:, 0] = np.einsum("ij,ij->i", band, band)
    return tile


def explained(run: Runner, sites: Factorization, across: Source) -> Array:
    """‖L⁻¹ k‖² for each row k of `across`, whose columns are the pivots of the `sites`."""
    (count, rank), core = across.shape, sites.root.core
    if not rank:
        return np.zeros(count)
    root = core if isinstance(core, RowWise) else Tiled(core.matrix(), (), core.logdet)
    work, height = root.work(Verb.WHITEN), min(band_height(count, rank, run.tile, 1), 2048)
    grid = column_of(Grid(Axis.regular(count, height), Axis((0, rank))))
    out = run.scratch("explained", grid, double())
    copies = 1 + work.temporaries + across.temporaries
    step = Step(
        "variances",
        grid,
        double(),
        out=out,
        finish=partial(_squares, root=root, across=across),
        cost=rank * (work.cost + 400),
        workspace=work.workspace + 8 * copies * height * rank + 2**22,
        uses=(across, *work.uses),
    )
    run.run(step)
    found = out.block()[:, 0]
    run.release(out)
    return found
