"""From a frame's samples to the binned luma plane, on a scale of 0 to 255.

JPEG and demosaicing leave most of the pattern in the lower half of the band, which binning keeps.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from grainprint.camera.grid import SPAN, Grid, landscape
from grainprint.frame import Frame, Geometry
from grainprint.jit import kernel

Plane = NDArray[np.float32]
LUMA_WEIGHTS = np.array([0.299, 0.587, 0.114], np.float32)
"""JPEG's (BT.601)."""


def binned_luma(frame: Frame) -> Plane:
    """The plane of the frame's grid, in landscape."""
    return _to_landscape(_bin(frame, Grid.of(frame.geometry)), frame.geometry)


def resampled_luma(frame: Frame, geometry: Geometry) -> Plane:
    """The plane that `frame` would have had at the landscape `geometry`, before a resize."""
    pixels = frame.pixels.astype(np.float32)
    if pixels.ndim == 3:
        pixels = pixels @ LUMA_WEIGHTS
    luma = _to_landscape(pixels, frame.geometry)
    grid = Grid.of(geometry)
    scale = np.divide(landscape(frame.geometry), geometry)
    left, top = scale * (grid.left, grid.top)
    right, bottom = scale * (grid.left + grid.columns * SPAN, grid.top + grid.rows * SPAN)
    box = (left, top, min(right, luma.shape[1]), min(bottom, luma.shape[0]))
    resized = Image.fromarray(luma).resize(grid.shape[::-1], Image.Resampling.LANCZOS, box)
    levels = (np.asarray(resized) - frame.black) * (255 / (frame.white - frame.black))
    return np.clip(levels, 0, 255).astype(np.float32, copy=False)


def _to_landscape(plane: Plane, geometry: Geometry) -> Plane:
    return plane if geometry == landscape(geometry) else np.ascontiguousarray(np.rot90(plane))


def _bin(frame: Frame, grid: Grid) -> Plane:
    pixels = np.ascontiguousarray(frame.pixels).view()
    pixels.flags.writeable = False  # One compiled variant serves writable arrays too.
    plane = np.empty(grid.shape, np.float32)
    black = np.float32(frame.black)
    gain = np.float32(1 if frame.precomputed else 255 / (frame.white - frame.black))
    if frame.mosaic:
        _bin_mosaic(pixels, grid.top, grid.left, black, gain, plane)
    elif pixels.ndim == 3:
        _bin_colour(pixels.reshape(len(pixels), -1), grid.top, grid.left, black, gain, plane)
    else:
        _bin_grey(pixels, grid.top, grid.left, black, gain, plane)
    return plane


@kernel
def _bin_grey(
    pixels: NDArray[Any], top: int, left: int, black: np.float32, gain: np.float32, plane: Plane
) -> None:
    for y in range(plane.shape[0]):
        upper, lower, out = pixels[top + 2 * y, left:], pixels[top + 2 * y + 1, left:], plane[y]
        for x in range(out.size):
            total = np.float32(upper[2 * x]) + np.float32(upper[2 * x + 1])
            total += np.float32(lower[2 * x]) + np.float32(lower[2 * x + 1])
            out[x] = (total * np.float32(0.25) - black) * gain


@kernel
def _bin_colour(
    samples: NDArray[Any], top: int, left: int, black: np.float32, gain: np.float32, plane: Plane
) -> None:
    """`samples` holds each row's R, G and B interleaved."""
    for y in range(plane.shape[0]):
        upper, lower = samples[top + 2 * y, 3 * left :], samples[top + 2 * y + 1, 3 * left :]
        out = plane[y]
        for x in range(out.size):
            at = 6 * x
            red = np.int32(upper[at] + upper[at + 3] + lower[at] + lower[at + 3])
            green = np.int32(upper[at + 1] + upper[at + 4] + lower[at + 1] + lower[at + 4])
            blue = np.int32(upper[at + 2] + upper[at + 5] + lower[at + 2] + lower[at + 5])
            total = LUMA_WEIGHTS[0] * np.float32(red) + LUMA_WEIGHTS[1] * np.float32(green)
            total += LUMA_WEIGHTS[2] * np.float32(blue)
            out[x] = (total * np.float32(0.25) - black) * gain


@kernel
def _bin_mosaic(
    pixels: NDArray[Any], top: int, left: int, black: np.float32, gain: np.float32, plane: Plane
) -> None:
    """Any 2×2 cell holds the same four colours, so the sum levels the colour planes.

    Raw samples are linear: the square root stands in for a photo's gamma. One clipped colour
    marks the whole cell as saturated.
    """
    full = np.float32(255)
    for y in range(plane.shape[0]):
        upper, lower, out = pixels[top + 2 * y, left:], pixels[top + 2 * y + 1, left:], plane[y]
        for x in range(out.size):
            a, b = np.float32(upper[2 * x]), np.float32(upper[2 * x + 1])
            c, d = np.float32(lower[2 * x]), np.float32(lower[2 * x + 1])
            level = max(((a + b + c + d) * np.float32(0.25) - black) * gain, np.float32(0))
            clipped = (max(max(a, b), max(c, d)) - black) * gain >= np.float32(250)
            out[x] = full if clipped else np.sqrt(level * full)
