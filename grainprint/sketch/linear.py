"""The linear estimate: a smoothness prior, corrected by what the sketch shows of the data."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct, idct

from grainprint.sketch.plane import Plane

# The prior's power at DCT frequency f is (f² + corner²)^(-slope/2), along each axis.
_SLOPE = 1.2
_CORNER = 2.0
_MEAN_BOOST = 4.0
_RIDGES = np.logspace(-14, 2, 33)


def estimate_rows(plane: Plane) -> NDArray[np.float32]:
    """Predict each row of A from its K2 projections.

    The K1 projected rows are examples whose answer is known in full, so the predictor is
    learned from them, by ridge regression towards the smooth one. Leave-one-out error sets the
    ridge: near zero for a low-rank matrix, which then comes back exactly.
    """
    whitener, smooth = _smooth_predictor(plane.right, plane.columns, plane.column_noise)
    examples = plane.project_left(plane.columns) @ whitener
    correction = _ridge_regression(examples, plane.rows - examples @ smooth)
    return plane.columns @ (whitener @ (smooth + correction)).astype(np.float32)


def estimate_image(plane: Plane) -> NDArray[np.float32]:
    """`estimate_rows`, plus the smoothest change down the columns that agrees with B1."""
    estimate = estimate_rows(plane)
    left = plane.left[:]
    whitener, smooth = _smooth_predictor(left, plane.rows, plane.row_noise)
    estimate += (whitener @ smooth).T.astype(np.float32) @ (plane.rows - left.T @ estimate)
    return estimate


def _smooth_predictor(
    matrix: NDArray[np.float32], projections: NDArray[np.float32], noise: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """(W, S): a vector with projections b is about b·W·S, and b·W is white under the prior."""
    power = (np.arange(len(matrix)) ** 2 + _CORNER**2) ** (-_SLOPE / 2)
    power[0] *= _MEAN_BOOST
    spectrum = dct(matrix.astype(np.float64), axis=0, norm="ortho")
    cross = idct(spectrum * power[:, None], axis=0, norm="ortho")
    covariance = matrix.T @ cross
    signal = float(np.mean(np.square(projections), dtype=np.float64))
    noise_share = max(noise**2 / signal if signal else 0, 1e-13)
    variances, axes = np.linalg.eigh(covariance)
    whitener = axes / np.sqrt(np.maximum(variances, 0) + noise_share * variances.mean())
    return whitener, (cross @ whitener).T


def _ridge_regression(examples: NDArray[Any], answers: NDArray[Any]) -> NDArray[np.float64]:
    left, strengths, right = np.linalg.svd(examples, full_matrices=False)
    if not strengths[0]:
        return np.zeros((examples.shape[1], answers.shape[1]))
    explained = left.T @ answers
    # The error depends on the answers only through their Gram matrix, so keep a square root.
    compact = np.linalg.qr(answers.T, mode="r").T
    inside = left.T @ compact
    is_tall = left.shape[0] > left.shape[1]
    outside = (compact - left @ inside) * is_tall
    slack = np.maximum(1 - (left**2).sum(axis=1), 0) * is_tall

    def left_out_error(ridge: float) -> float:
        missed = ridge / (strengths**2 + ridge)
        residuals = outside + (left * missed) @ inside
        return float(((residuals / (slack + left**2 @ missed)[:, None]) ** 2).sum())

    ridge = min(_RIDGES * strengths[0] ** 2, key=left_out_error)
    return (right.T * (strengths / (strengths**2 + ridge))) @ explained
