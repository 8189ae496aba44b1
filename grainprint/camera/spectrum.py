"""A tile as 16 rings of DCT coefficients, and how much pattern each ring should hold."""

import numpy as np
from numpy.typing import NDArray

from grainprint.camera.grid import TILE, Grid
from grainprint.jit import kernel

RINGS = 16
RING_SIZE = TILE * TILE // RINGS
Floats = NDArray[np.float32]

_ROW, _COLUMN = np.divmod(np.arange(TILE * TILE), TILE)
RING_ORDER = np.argsort(_ROW**2 + _COLUMN**2, kind="stable")
"""The DCT coefficients by rising frequency. Part of the stored format."""
HALF_TURN_SIGNS = (1 - (_ROW + _COLUMN)[RING_ORDER] % 2 * 2).astype(np.float32).reshape(RINGS, -1)
"""What turning a tile upside down does to its coefficients."""

_STEPS = np.arange(TILE)
_BASIS = np.cos(np.pi * np.outer(_STEPS, _STEPS + 0.5) / TILE) * np.sqrt(2 / TILE)
_BASIS[0] /= np.sqrt(2)
DCT_BASIS = _BASIS.astype(np.float32)

# Undoing the high-pass makes sensor noise flat again, except at the bottom, which is all scene.
_BOX_GAIN = (1 + 2 * np.cos(np.pi * _STEPS / TILE)) / 3
_HIGH_PASS_GAIN = (1 - np.outer(_BOX_GAIN, _BOX_GAIN)).ravel()[RING_ORDER]
FLATTEN = (1 / np.maximum(_HIGH_PASS_GAIN, 0.1)).astype(np.float32)

_DEAD_ZONE = 0.6
"""The variance at which compression starts to erase the pattern along with the noise."""
_RING_PRIOR = np.exp(-0.04 * np.arange(RINGS)).astype(np.float32)
_RING_PRIOR[0] = 0.6


def expected_signal(variance: Floats, brightness: Floats, coverage: Floats) -> Floats:
    """The correlation with the sensor's pattern to expect, for a sensor of amplitude 1.

    It grows with the root of brightness, as it does under shot noise. It falls both with variance
    (the scene drowns the pattern) and far below the dead zone (compression has removed it).
    """
    light = np.sqrt(brightness / np.float32(128)) * coverage
    return light * np.sqrt(variance) / (variance + np.float32(_DEAD_ZONE))


def ring_weights(variance: Floats, brightness: Floats, coverage: Floats) -> Floats:
    """`expected_signal` for (tiles, rings) variances; optics and demosaicing dim the outer rings."""
    return expected_signal(variance, brightness[:, None], coverage[:, None]) * _RING_PRIOR


def to_rings(tiles: Floats, gains: Floats | None = None) -> tuple[Floats, Floats]:
    """(n, 64, 64) to (n, rings, 256) coefficients of unit variance, and the variance that they had."""
    rings = np.empty((len(tiles), RINGS, RING_SIZE), np.float32)
    variance = np.empty((len(tiles), RINGS), np.float32)
    gains = np.ones(TILE * TILE, np.float32) if gains is None else gains
    _to_rings(np.ascontiguousarray(tiles), DCT_BASIS, RING_ORDER, gains, rings, variance)
    return rings, variance


def rings_to_plane(rings: Floats, grid: Grid) -> Floats:
    """The picture of a whole grid's coefficients."""
    plane = np.empty((grid.rows, TILE, grid.columns, TILE), np.float32)
    spectra = np.empty((grid.columns, TILE * TILE), np.float32)
    for row, strip in enumerate(rings.reshape(grid.rows, grid.columns, -1)):
        spectra[:, RING_ORDER] = strip
        plane[row] = (DCT_BASIS.T @ spectra.reshape(-1, TILE, TILE) @ DCT_BASIS).swapaxes(0, 1)
    return plane.reshape(grid.shape)


def plane_to_tiles(plane: Floats, side: int = TILE) -> Floats:
    blocks = plane.reshape(plane.shape[0] // side, side, -1, side)
    return blocks.swapaxes(1, 2).reshape(-1, side, side)


def half_turned(rings: Floats) -> Floats:
    """A whole grid's coefficients, as the upside-down frame would give them."""
    return rings[::-1] * HALF_TURN_SIGNS.astype(rings.dtype)


@kernel
def _transform_columns(source: Floats, basis: Floats, folded: Floats, out: Floats) -> None:
    """The DCT down each column. Its rows are even or odd, so folding halves the work."""
    half = TILE // 2
    for y in range(half):
        for x in range(TILE):
            folded[y, x] = source[y, x] + source[TILE - 1 - y, x]
        for x in range(TILE):
            folded[half + y, x] = source[y, x] - source[TILE - 1 - y, x]
    for frequency in range(TILE):
        rows, gains, line = folded[frequency % 2 * half :], basis[frequency], out[frequency]
        line[:] = 0
        for y in range(0, half, 4):
            a, b, c, d = gains[y], gains[y + 1], gains[y + 2], gains[y + 3]
            for x in range(line.size):
                low = a * rows[y, x] + b * rows[y + 1, x]
                line[x] += low + (c * rows[y + 2, x] + d * rows[y + 3, x])


@kernel
def _to_rings(
    tiles: Floats,
    basis: Floats,
    order: NDArray[np.int64],
    gains: Floats,
    rings: Floats,
    variance: Floats,
) -> None:
    scratch = np.empty((3, TILE, TILE), np.float32)
    folded, first, second = scratch[0], scratch[1], scratch[2]
    # The second pass leaves the spectrum transposed.
    places = (order % TILE * TILE + order // TILE).astype(np.uint32)
    spectrum = first.reshape(-1)
    for tile in range(len(tiles)):
        _transform_columns(tiles[tile], basis, folded, first)
        for y in range(TILE):
            for x in range(TILE):
                second[x, y] = first[y, x]
        _transform_columns(second, basis, folded, first)
        for ring in range(RINGS):
            values, power = rings[tile, ring], np.float32(0)
            for index in range(RING_SIZE):
                at = ring * RING_SIZE + index
                value = spectrum[places[at]] * gains[at]
                values[index] = value
                power += value * value
            variance[tile, ring] = power / RING_SIZE
            scale = np.float32(1 / np.sqrt(power / RING_SIZE + 1e-12))
            for index in range(RING_SIZE):
                values[index] *= scale
