"""Simulated pictures and cubes."""

import numpy as np


def picture(height=96, width=128):
    """Discs on a slope."""
    random = np.random.default_rng(0)
    down, across = np.mgrid[:height, :width]
    levels = 60 + 60 * across / width
    for y, x, radius, level in random.random((8, 4)):
        inside = np.hypot(down - y * height, across - x * width) < (0.08 + radius / 5) * height
        levels[inside] = 20 + 220 * level
    return levels.astype(np.uint8)


def low_rank(rank, *shape):
    random = np.random.default_rng(0)
    return random.standard_normal((*shape[:-1], rank)) @ random.standard_normal((rank, shape[-1]))


def snr(truth, estimate):
    truth = truth.astype(np.float64)
    return 10 * np.log10((truth**2).sum() / ((truth - estimate) ** 2).sum())
