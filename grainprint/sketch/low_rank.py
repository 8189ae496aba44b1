"""The two reconstructions of Zhang and Plemmons (2014), both at rank K2/2."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from grainprint.sketch.plane import Plane

_NEGLIGIBLE = 1e-7
"""Singular values below this share of the largest are float32's rounding."""


def drp(plane: Plane) -> NDArray[np.float32]:
    """Algorithm 1: B2·(Vᵀ·P2)⁺·Vᵀ, where V holds the leading right singular vectors of B1."""
    basis = _leading_rows(plane.rows, max(1, plane.right.shape[1] // 2))
    weights = np.linalg.pinv(basis @ plane.right).astype(np.float32)
    return (plane.columns @ weights) @ basis.astype(np.float32)


def rsvd(plane: Plane) -> NDArray[np.float32]:
    """Algorithm 2: the truncated SVD of Q·(P1ᵀ·Q)⁺·B1, where Q spans the columns of B2."""
    # The least-squares step is stable only with twice as many equations as unknowns.
    basis = _leading_rows(plane.columns.T, max(1, len(plane.rows) // 2)).T
    small = np.linalg.pinv(plane.project_left(basis)) @ plane.rows
    left, strengths, right = np.linalg.svd(small, full_matrices=False)
    rank = max(1, plane.right.shape[1] // 2)
    scores = basis @ (left * strengths)[:, :rank]
    return scores.astype(np.float32) @ right[:rank].astype(np.float32)


def _leading_rows(wide: NDArray[Any], count: int) -> NDArray[np.float64]:
    """Up to `count` right singular vectors, from the small Gram matrix: faster than an SVD."""
    wide = wide.astype(np.float64)
    squares, vectors = np.linalg.eigh(wide @ wide.T)
    if squares[-1] <= 0:
        return np.eye(1, wide.shape[1])
    kept = np.flatnonzero(squares > squares[-1] * _NEGLIGIBLE**2)[-count:]
    return (vectors[:, kept] / np.sqrt(squares[kept])).T @ wide
