"""Conditioning by the precision: given some variables, the others have the precision Q_rr."""

from dataclasses import dataclass, replace

import numpy as np

from blockmvn.factors.choice import factorize
from blockmvn.factors.root import Method
from blockmvn.matrices.precision import Precision
from blockmvn.matrices.principal import principal
from blockmvn.matrices.validation import Covariance, validated, with_checked_parts
from blockmvn.stats.products import Multiplier
from blockmvn.stats.sampling import Colored
from blockmvn.tiles.grid import Array
from blockmvn.tiles.labelled import Labelled
from blockmvn.tiles.names import chosen
from blockmvn.tiles.source import Target
from blockmvn.tiles.step import Runner, copy
from blockmvn.tiles.views import Mirrored


@dataclass(frozen=True)
class ByPrecision:
    """Has the methods of `Conditioned`."""

    rest: Covariance
    mean: Array
    variance: Array
    caveat: None = None

    def admitted(self, run: Runner) -> "ByPrecision":
        return self

    def variances(self, run: Runner) -> Array:
        return self.variance

    def sampler(self, run: Runner, method: Method) -> Colored:
        return Colored(factorize(run, self.rest, method, run.scratch))

    def write_covariance(self, run: Runner, method: Method, out: Target) -> None:
        formed = run.admit(self.rest.source, out.grid)
        run.run(replace(copy("write", formed, Mirrored(out)), lower=True))


def condition(
    run: Runner, sigma: Covariance, source: Precision, given: Array, values: Array, mean: Array
) -> ByPrecision:
    """The mean moves by −Q_rr⁻¹ Q_rg (values − mean_g)."""
    (q,), d = source.parts, source.shape[0]
    rest, gaps = np.setdiff1d(np.arange(d), given), np.zeros((1, d))
    gaps[0, given] = values - mean[given]
    pull = Multiplier(run, q if q.sparse() is not None else with_checked_parts(run, q))(gaps)
    labels = chosen(sigma.labels, rest)
    others = Labelled(
        Precision(principal(q, rest), source.invert), sigma.name, rows=labels, cols=labels
    )
    checked = validated(run, replace(others, stated_precision=sigma.precision), entries=False)
    shift = Multiplier(run, checked.source)(pull[:, rest])[0]
    return ByPrecision(checked, mean[rest] - shift, checked.variances)
