"""Both projections of Zhang and Plemmons (2014), equation 8, in one pass over the rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from grainprint.errors import ParameterError
from grainprint.jit import kernel
from grainprint.sketch.matrices import RandomMatrix

Matrix = RandomMatrix | NDArray[np.float32]

_VALUES_PER_BLOCK = 2**19


class Projector:
    """Takes the rows of A in order, any number at a time, and keeps only their projections.

    With `left` (m, K1) and `right` (n, K2), `rows` becomes leftᵀ·A, (K1, n), and `columns`
    becomes A·right, (m, K2). `low` and `high` are the extremes seen.
    """

    def __init__(self, left: Matrix, right: Matrix) -> None:
        self._left = left
        self._right = np.ascontiguousarray(right[:], np.float32)
        self.rows = np.zeros((left.shape[1], right.shape[0]), np.float32)
        self.columns = np.zeros((left.shape[0], right.shape[1]), np.float32)
        self.rows_seen = 0
        self.low, self.high = np.inf, -np.inf

    def add(self, values: NDArray[Any]) -> None:
        width, remaining = self.rows.shape[1], len(self.columns) - self.rows_seen
        if values.ndim != 2 or values.shape[1] != width or len(values) > remaining:
            raise ParameterError(
                f"values: expected at most {remaining} more rows of {width}, got {values.shape}"
            )
        step = max(16, _VALUES_PER_BLOCK // max(self.rows.shape))
        for top in range(0, len(values), step):
            self._add_block(values[top : top + step])

    def _add_block(self, values: NDArray[Any]) -> None:
        with np.errstate(over="ignore"):
            block = np.require(values, np.float32, ["C", "W", "E", "A"])
        span = slice(self.rows_seen, self.rows_seen + len(block))
        left = np.require(self._left[span], np.float32, ["C", "W"])
        _project_kernel(block, left, self._right, self.rows, self.columns[span])
        # NumPy's extremes pass a NaN on; Python's would drop it.
        self.low = float(np.minimum(self.low, block.min()))
        self.high = float(np.maximum(self.high, block.max()))
        self.rows_seen += len(block)


def project(
    values: NDArray[Any], left: Matrix, right: Matrix
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """(leftᵀ·values, values·right) of a whole matrix."""
    if len(values) != left.shape[0]:
        raise ParameterError(f"values: expected {left.shape[0]} rows, got {len(values)}")
    projector = Projector(left, right)
    projector.add(values)
    return projector.rows, projector.columns


@kernel
def _project_kernel(
    block: NDArray[np.float32],
    left: NDArray[np.float32],
    right: NDArray[np.float32],
    rows: NDArray[np.float32],
    columns: NDArray[np.float32],
) -> None:
    # numba hands both products to BLAS, while the block is still in cache.
    np.dot(block, right, columns)
    part = np.dot(left.T, block)
    for projection in range(rows.shape[0]):
        for position in range(rows.shape[1]):
            rows[projection, position] += part[projection, position]
