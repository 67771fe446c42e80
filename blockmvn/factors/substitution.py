"""Substitution with a triangular factor, on right-hand sides that are rows."""

from functools import partial

import numpy as np

from blockmvn.matrices.toeplitz import Toeplitz
from blockmvn.tiles import blas
from blockmvn.tiles.grid import Array, Grid
from blockmvn.tiles.source import Source, Target
from blockmvn.tiles.step import Place, Product, Runner, Step, Terms
from blockmvn.tiles.tile import is_zero
from blockmvn.tiles.views import Mirrored, conjugate


def divide(tile: Array, place: Place, *, lower: bool = False) -> Array | None:
    """tile × pivot⁻¹, by substitution."""
    if is_zero(tile):
        return None
    if not isinstance(place.pivot, np.ndarray):
        raise TypeError("the diagonal tile of a factor must be dense")
    blas.trsm(tile, place.pivot, lower=lower, lead=0 if place.cols.start else blas.leading(tile))
    return tile


def forward(name: str, lower: Source, b: Source, x: Target, first: Array | None = None) -> Step:
    """X Lᵀ = B:  X[i,j] = (B[i,j] − Σₖ X[i,k] L[j,k]ᵀ) L[j,j]⁻ᵀ, for k < j."""
    product = Product(x, lower, x.grid.cols, terms=Terms.BEFORE_J)
    return Step(name, x.grid, x.dtype, out=x, start=b, product=product, finish=divide, first=first)


def backward(name: str, lower: Source, b: Source, x: Target) -> Step:
    """X L = B:  X[i,j] = (B[i,j] − Σₖ X[i,k] L[k,j]) L[j,j]⁻¹, for k > j, from the last j."""
    grid = Grid(x.grid.rows, x.grid.cols.reversed())
    product = Product(x, lower, grid.cols, terms=Terms.BEFORE_J, transpose=False)
    return Step(
        name, grid, x.dtype, out=x, start=b, product=product, finish=partial(divide, lower=True)
    )


def solve(run: Runner, lower: Source, b: Source, x: Target) -> None:
    """Σ xᵀ = bᵀ for each row."""
    halfway = run.scratch("halfway", x.grid, x.dtype)
    run.run(forward("forward", lower, b, halfway))
    run.run(backward("backward", conjugate(lower), halfway, x))
    run.release(halfway)


def inverse(run: Runner, lower: Source, out: Target) -> None:
    """Σ⁻¹ = W Wᵀ, where W = L⁻ᵀ is upper triangular."""
    grid, count = out.grid, len(out.grid.rows)
    upper = run.scratch("upper", grid, out.dtype, (count + 1) / (2 * count))
    identity = Toeplitz(np.eye(1, grid.shape[0])[0])
    first = np.arange(count)
    run.run(forward("invert", lower, identity, upper, first))
    product = Product(conjugate(upper), upper, grid.cols, sign=+1.0)
    run.run(
        Step(
            "multiply", grid, out.dtype, out=Mirrored(out), product=product, lower=True, first=first
        )
    )
    run.release(upper)
