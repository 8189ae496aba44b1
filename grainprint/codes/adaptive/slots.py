"""Which parts of a frame the code holds, and their seeded projections.

A slot is one band (the lower or upper 2,048 coefficients) of one tile. Slots 2k and 2k+1 are
opposite tiles and share a matrix, so an upside-down frame gives the same picks in slot ^ 1.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from grainprint.camera.spectrum import HALF_TURN_SIGNS, Floats
from grainprint.codes import generator
from grainprint.jit import kernel

BANDS = 2
SLOT_SIZE = 2048
SLOT_BITS = 2 * SLOT_SIZE


class Slots(NamedTuple):
    tile: NDArray[np.int64]
    band: NDArray[np.int64]
    flips: NDArray[np.int8]
    """(slots, 2048)."""


def slot_count(tile_count: int, bits: int) -> int:
    return 2 * min(tile_count // 2 * BANDS, bits // (2 * SLOT_BITS))


@lru_cache(maxsize=4)
def lay_out(seed: int, tile_count: int, bits: int) -> Slots:
    """Every lower band comes first, in seeded order, so that a cap keeps an even spread of them."""
    pairs, count = tile_count // 2, slot_count(tile_count, bits)
    shuffled = np.argsort(generator.words(seed, "adaptive/tiles", pairs), kind="stable")
    band, place = np.divmod(np.arange(count) // 2, pairs)
    tile = shuffled[place]
    tile[1::2] = tile_count - 1 - tile[1::2]
    flips = generator.signs(seed, "adaptive/flips", count // 2 * SLOT_SIZE)
    flips = np.repeat(flips.reshape(-1, SLOT_SIZE), 2, axis=0)
    flips[1::2] *= HALF_TURN_SIGNS.reshape(BANDS, -1).astype(np.int8)[band[1::2]]
    return Slots(tile, band, flips)


def project(values: Floats, flips: NDArray[np.int8]) -> Floats:
    """(n, 2048) through sign flips and a Walsh-Hadamard matrix; the scale is left as it falls."""
    if values.ndim != 2 or values.shape[1] != SLOT_SIZE:
        raise ValueError(f"values: expected (n, {SLOT_SIZE}), got {values.shape}")
    projections = np.multiply(values, flips, dtype=np.float32, order="C")
    _hadamard(projections)
    return projections


@kernel
def _hadamard(rows: Floats) -> None:
    """Pease's form: every stage has the same long, vectorisable loop."""
    half = SLOT_SIZE // 2
    spare = np.empty(SLOT_SIZE, np.float32)
    for index in range(len(rows)):
        source, target = spare, rows[index]
        for at in range(SLOT_SIZE):
            source[at] = target[at]
        for _ in range(11):
            for at in range(half):
                first, second = source[2 * at], source[2 * at + 1]
                target[at], target[half + at] = first + second, first - second
            source, target = target, source
