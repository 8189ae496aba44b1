"""One matrix's projections, as the reconstruction methods take them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grainprint.sketch.projection import Matrix

_ROWS_PER_BLOCK = 2**14


@dataclass(frozen=True, eq=False)
class Plane:
    """What is known of an (m, n) matrix A."""

    left: Matrix
    """P1, (m, K1)."""
    right: NDArray[np.float32]
    """P2, (n, K2)."""
    rows: NDArray[np.float32]
    """B1 = P1ᵀ·A, (K1, n)."""
    columns: NDArray[np.float32]
    """B2 = A·P2, (m, K2)."""
    row_noise: float
    column_noise: float
    """Standard deviations of the rounding errors in B1 and B2."""

    def project_left(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """P1ᵀ·values, without ever holding all of P1."""
        total = np.zeros((len(self.rows), values.shape[1]))
        for top in range(0, len(values), _ROWS_PER_BLOCK):
            span = slice(top, top + _ROWS_PER_BLOCK)
            total += self.left[span].T.astype(np.float64) @ values[span]
        return total

    def first_columns(self, count: int) -> "Plane":
        return replace(self, right=self.right[:, :count], columns=self.columns[:, :count])

    def centred(self) -> tuple["Plane", float]:
        """The projections of A minus its estimated mean, and that mean."""
        sums = self.right.sum(axis=0, dtype=np.float64)
        weight = sums @ sums or 1.0  # Bernoulli columns can sum to nothing.
        mean = float(self.columns.mean(axis=0, dtype=np.float64) @ sums / weight)
        ones = np.ones((len(self.columns), 1), np.float32)
        rows = self.rows - (mean * self.project_left(ones)).astype(np.float32)
        return replace(self, rows=rows, columns=self.columns - np.float32(mean * sums)), mean
