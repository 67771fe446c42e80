"""Stationary fields on a grid, drawn by FFT from a circulant embedding."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from blockmvn.factors.embedding import Embedding, embedded
from blockmvn.factors.torus import batch_of, on_cells
from blockmvn.matrices.normals import LANE, Normals, Stream
from blockmvn.matrices.stationary import Stationary, stationary
from blockmvn.matrices.validation import Covariance
from blockmvn.tiles.arithmetic import double
from blockmvn.tiles.bands import fixed_height, fixed_table, write_rows
from blockmvn.tiles.grid import Array, Grid, length, shift, strips
from blockmvn.tiles.source import Source, Target
from blockmvn.tiles.step import Finish, Runner

CELL_COST = 1200
"""Operations that BLAS does while one cell of the torus is drawn and transformed."""
DENSE = 10_000
"""Up to so many variables the dense factor takes over from an embedding that is not cheap."""


class _Drawn(Source):
    """Rows `start` onward of a seed's fields. Any read computes whole ones."""

    dtype = double()

    def __init__(self, fields: "Fields", n: int, seed: int, start: int) -> None:
        self.fields, self.seed, self.start, self.shape = fields, seed, start, (n, fields.d)
        torus = fields.torus
        self.workspace = torus.field_bytes + 16 * math.prod(torus.shape) * (
            fields.cells is not None
        )

    def _coefficients(self, rows: slice, some: slice) -> Array:
        """Each field has a lane of the stream to itself, which it reads row by row."""
        torus, count = self.fields.torus, length(rows)
        each = 2 * math.prod(torus.half[1:])
        first, stop = some.start * each, some.stop * each
        lines = slice(first // LANE, -(-stop // LANE))
        lanes = slice((self.start + rows.start) * LANE, (self.start + rows.stop) * LANE)
        z = Normals(lines.stop, lanes.stop, self.seed, 0, Stream.FIELD).block(lines, lanes)
        z = z.reshape(-1, count, LANE).swapaxes(0, 1).reshape(count, -1)
        z = np.ascontiguousarray(z[:, first % LANE :][:, : stop - first])
        slab = z.view(np.complex128).reshape(count, length(some), *torus.half[1:])
        slab *= torus.unfolded(self.fields.amplitudes, some)
        return slab

    def read(self, rows: slice, cols: slice, out: Array) -> None:
        fields, torus = self.fields, self.fields.torus
        direct = fields.cells is None and length(cols) == fields.d and out.flags.c_contiguous
        for some in strips(len(out), 1, batch_of(torus)):
            x = out[some].reshape(-1, *torus.shape) if direct else on_cells(torus, some)
            torus.synthesize(partial(self._coefficients, shift(some, rows.start)), x)
            if not direct:
                out[some] = x.reshape(len(x), -1)[
                    :, cols if fields.cells is None else fields.cells[cols]
                ]
        if fields.scales is not None:
            out *= fields.scales[cols]


class Fields:
    """What is needed to draw them, which is small beside the covariance's points."""

    def __init__(self, field: Stationary, found: Embedding, d: int) -> None:
        self.torus, self.cells, self.scales, self.d = found.torus, field.cells, field.scales, d
        # A coefficient counts twice with its mirror image, but for those that are their own.
        table, last = found.spectrum, self.torus.sizes[-1] // 2
        table /= 2 * self.torus.size
        table[..., [0, last]] *= 2
        self.amplitudes = np.sqrt(table, out=table)


@dataclass(frozen=True)
class Embedded:
    """Implements `Sampler`."""

    fields: Fields
    variances: Array
    facts: Mapping[str, Any]
    any_chunks = True

    def table(self, n: int, tile: int) -> Grid:
        return fixed_table(n, self.fields.d)

    def draw(self, run: Runner, out: Target, finish: Finish | None, seed: int, start: int) -> None:
        drawn = _Drawn(self.fields, out.shape[0], seed, start)
        cost = CELL_COST * self.fields.torus.size / self.fields.d
        write_rows(run, "sample", drawn, out, finish, cost)


def by_embedding(
    run: Runner,
    sigma: Covariance,
    jitter: float | None = None,
    tolerance: float | None = None,
    *,
    most: int | None = None,
    ways: bool = True,
) -> Embedded | None:
    """None leaves Σ to a factor: if it is no such field, or needs over the `most` cells."""
    field, d = stationary(sigma.source, jitter or 0.0), sigma.axis.size
    if not field or sigma.variances.min() < 0 or (field.cells is not None and d <= DENSE):
        return None
    if d <= DENSE:
        most = max(4 * 2 ** len(field.shape) * d, d * d // 500)
    beside = 8 * (2 * d + fixed_height(d) * d + 2 * field.lattice.size * (d < field.lattice.size))
    found = embedded(run, field, sigma.name, tolerance, most=most, beside=beside, ways=ways)
    if not found:
        return None
    run.reserve(found.torus.table_bytes + 16 * d, "the circulant embedding")
    facts = {"structure": "circulant embedding", "embedding": list(found.torus.sizes)}
    variances = sigma.variances * (1 + jitter) if jitter else sigma.variances
    added = {} if jitter is None else {"jitter": jitter}
    return Embedded(
        Fields(field, found, d), variances, {"d": d, **added, **facts, "error_bound": found.error}
    )
