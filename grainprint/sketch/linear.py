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


def estimate_rows(plane: Plane, *, smooth: bool = True) -> NDArray[np.float32]:
    """Predict each row of A from its K2 projections.

    The K1 projected rows are examples whose answer is known in full, so the predictor is
    learned from them, by ridge regression towards the prior's. Leave-one-out error sets the
    ridge: near zero for a low-rank matrix, which then comes back exactly.
    """
    whitener, prior = _predictor(plane.right, plane.columns, plane.column_noise, smooth=smooth)
    examples = plane.project_left(plane.columns) @ whitener
    correction = _ridge_regression(examples, plane.rows - examples @ prior)
    return plane.columns @ (whitener @ (prior + correction)).astype(np.float32)


def estimate_image(plane: Plane, *, smooth: bool) -> NDArray[np.float32]:
    """`estimate_rows`, plus the smoothest or else the smallest change that agrees with B1."""
    estimate = estimate_rows(plane, smooth=smooth)
    left = plane.left[:]
    whitener, spread = _predictor(left, plane.rows, plane.row_noise, smooth=smooth)
    estimate += (whitener @ spread).T.astype(np.float32) @ (plane.rows - left.T @ estimate)
    return estimate


def _predictor(
    matrix: NDArray[np.float32], projections: NDArray[np.float32], noise: float, *, smooth: bool
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """(W, S): a vector with projections b is about b·W·S, and b·W is white under the prior."""
    cross = matrix.astype(np.float64)
    if smooth:
        power = (np.arange(len(matrix)) ** 2 + _CORNER**2) ** (-_SLOPE / 2)
        power[0] *= _MEAN_BOOST
        cross = idct(dct(cross, axis=0, norm="ortho") * power[:, None], axis=0, norm="ortho")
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
    compact = np.asarray(np.linalg.qr(answers.T, mode="r")).T
    inside = left.T @ compact
    is_tall = left.shape[0] > left.shape[1]
    outside = (compact - left @ inside) * is_tall
    slack = np.maximum(1 - (left**2).sum(axis=1), 0) * is_tall

    def left_out_error(missed: NDArray[np.float64]) -> float:
        residuals = outside + (left * missed) @ inside
        return float(((residuals / (slack + left**2 @ missed)[:, None]) ** 2).sum())

    # The share of each direction that is left unfitted, for each ridge.
    ratios = (strengths / strengths[0]) ** 2 / _RIDGES[:, None]
    missed = min(1 / (1 + ratios), key=left_out_error)
    return (right.T * ((1 - missed) / np.maximum(strengths, strengths[0] * 1e-12))) @ explained
