"""The precision of numbers that were printed."""

from collections.abc import Sequence

import numpy as np

from blockmvn.formats.text.cells import NUMBER, Dialect

COARSEST = 1e-5


class Digits:
    """How finely numbers were printed."""

    def __init__(self) -> None:
        self.significant, self.decimals, self.whole = 0, -400, True

    def add(self, cells: Sequence[str], dialect: Dialect) -> None:
        for cell in cells:
            if (match := NUMBER.fullmatch(dialect.plain(cell))) and (match[1] or match[2]):
                fraction = match[2] or ""
                if digits := (match[1] + fraction).lstrip("0"):
                    self.significant = max(self.significant, len(digits))
                    self.decimals = max(self.decimals, len(fraction) - int(match[3] or 0))

    def precision(self, least_variance: float = np.inf) -> float:
        """Half a unit of the last digit, relative to an entry or to the smallest variance."""
        if self.whole:
            return 0.0
        fixed = 0.5 * 10.0 ** -max(-300, min(self.decimals, 300)) / least_variance
        return float(min(COARSEST, max(5 * 10.0 ** -min(self.significant, 17), fixed, 2.0**-53)))
