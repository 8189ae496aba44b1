"""Rebuilding an image or cube from its sketch."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from grainprint.errors import ParameterError
from grainprint.sketch.linear import estimate_image, estimate_rows
from grainprint.sketch.low_rank import drp, rsvd
from grainprint.sketch.model import Sketch
from grainprint.sketch.plane import Plane
from grainprint.sketch.sparse import refine

METHODS = ("auto", "drp", "rsvd")

# Brightness and two colour differences: an orthonormal turn of RGB.
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
_MIN_ROUNDS, _MAX_ROUNDS = 12, 60
_WORK = 120_000_000
"""Samples × rounds, so that large pictures get fewer rounds."""
_MAX_HELD_OUT = 4


def reconstruct(sketch: Sketch, method: str = "auto") -> NDArray[np.float32]:
    """The samples, in the original's shape and range, not yet rounded."""
    if method not in METHODS:
        raise ParameterError(f"method: expected one of {', '.join(METHODS)}, got {method!r}")
    layout = sketch.layout
    # Projections commute with any mixing of planes, and colour differences are much smoother.
    turn = _OPPONENT if method == "auto" and layout.planes == 3 else np.eye(layout.planes)
    planes, scale = _planes(sketch, turn)
    rebuild: Callable[[Plane], NDArray[np.float32]]
    if method == "auto":
        rebuild = estimate_rows if layout.is_cube else _image_method(planes)
    else:
        rebuild = drp if method == "drp" else rsvd
    if layout.planes == 1:
        samples = rebuild(planes[0])
    else:
        samples = np.stack([rebuild(plane) for plane in planes], axis=-1) @ turn.astype(np.float32)
    with np.errstate(over="ignore"):
        samples *= np.float32(scale)
    return np.clip(samples, sketch.low, sketch.high, out=samples).reshape(layout.shape)


def _planes(sketch: Sketch, turn: NDArray[np.float64]) -> tuple[list[Plane], float]:
    """Scaled to at most 1, so that squares neither overflow nor vanish; and the scale."""
    left, right = sketch.layout.matrices()
    matrices = (left, right[:])
    rows, columns = sketch.rows.values(), sketch.columns.values()
    scale = max(float(np.abs(rows).max()), float(np.abs(columns).max()), 1e-30)
    mixing = (turn / scale).astype(np.float32)
    rows, columns = np.tensordot(mixing, rows, 1), np.tensordot(mixing, columns, 1)
    noises = min(sketch.rows.noise() / scale, 1), min(sketch.columns.noise() / scale, 1)
    pairs = zip(rows, columns, strict=True)
    return [Plane(*matrices, b1, b2.T, *noises) for b1, b2 in pairs], scale


def _image_method(planes: list[Plane]) -> Callable[[Plane], NDArray[np.float32]]:
    values = len(planes) * len(planes[0].columns) * len(planes[0].right)
    rounds = int(np.clip(_WORK // values, _MIN_ROUNDS, _MAX_ROUNDS))
    is_picture = _refining_helps(planes[0].centred()[0], rounds // 3)

    def rebuild(plane: Plane) -> NDArray[np.float32]:
        plane, mean = plane.centred()
        estimate = estimate_image(plane, smooth=is_picture)
        if is_picture:
            estimate = refine(plane, estimate, rounds)
        estimate += np.float32(mean)
        return estimate

    return rebuild


def _refining_helps(plane: Plane, rounds: int) -> bool:
    """It helps pictures and harms other matrices, so try it on projections held out."""
    count = plane.right.shape[1]
    kept = count - int(np.clip(count // 16, 1, _MAX_HELD_OUT))
    if not kept:
        return False

    def error(estimate: NDArray[np.float32]) -> float:
        return float(np.linalg.norm(estimate @ plane.right[:, kept:] - plane.columns[:, kept:]))

    rest = plane.first_columns(kept)
    plain = error(estimate_image(rest, smooth=False))
    return error(refine(rest, estimate_image(rest, smooth=True), rounds)) < plain
