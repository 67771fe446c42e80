"""The keywords of the calls that have overloads, so that an overload need not list them.

Each holds exactly those of its implementation, which tests/api/test_public.py checks.
"""

from typing import Any

from blockmvn.engine.options import RunOptions
from blockmvn.inputs.arrays import MatrixLike
from blockmvn.storage.locations import Location


class MeanOptions(RunOptions, total=False):
    mean: MatrixLike


class SeedOptions(RunOptions, total=False):
    seed: int | None


class DrawOptions(SeedOptions, total=False):
    start: int


class SampleOptions(DrawOptions, MeanOptions, total=False):
    margins: Any
    df: float | None


class SimulateOptions(SampleOptions, total=False):
    factor: Location | None
    dtype: Any
    jitter: float | str | None
    tolerance: float | None
    points: MatrixLike
    neighbors: int | None


class TriangularOptions(RunOptions, total=False):
    transpose: bool


class CovarianceOptions(RunOptions, total=False):
    groups: Any
    correlation: bool
    missing: str | None
    shrinkage: str | float | None


class LatentOptions(RunOptions, total=False):
    kind: str
    df: float | None


class RepairOptions(RunOptions, total=False):
    method: str
    min_eigenvalue: float | None
