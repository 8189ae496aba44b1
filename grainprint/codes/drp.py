"""Row and column projections of the residual, at 8 bits.

The double random projection of Zhang and Plemmons (2014), used to match instead of to rebuild:
projections keep inner products.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from grainprint.camera.grid import Grid
from grainprint.camera.pattern import Pattern, PooledPattern
from grainprint.camera.spectrum import Floats, rings_to_plane
from grainprint.codes.base import Block, Entry
from grainprint.codes.sensor import (
    Schedule,
    SensorCode,
    SensorProbe,
    byte_to_weight,
    checked_grid,
    weight_to_byte,
    weighted_values,
)
from grainprint.errors import ProtocolError
from grainprint.frame import Geometry
from grainprint.sketch.matrices import RandomMatrix
from grainprint.sketch.projection import project

_STEP = 1 / 24
"""Of the quantiser, in standard deviations of all the projections."""
_MOST_PER_SIDE = 1 / 16
"""Rows and columns both see where they cross; this bounds the share counted twice."""
_CHUNK = 1 << 22
"""Bytes of the block that are turned into floats at a time."""


@dataclass(frozen=True, eq=False)
class DrpProbe(SensorProbe):
    start: int
    values: NDArray[np.int8]
    power: float
    """Of all the values so far, in standard deviations."""


@lru_cache(maxsize=2)
def _matrices(seed: int, shape: tuple[int, int], count: int) -> tuple[Floats, Floats]:
    left = RandomMatrix("orthonormal", seed, "drp/rows", shape[0], count)
    right = RandomMatrix("orthonormal", seed, "drp/columns", shape[1], count)
    return left[:], right[:]


class DrpCode(SensorCode[DrpProbe]):
    name = "drp"
    default_bits = 524_288
    bits_range = (1024, 1 << 26)

    def encode_fingerprint(self, fingerprint: PooledPattern) -> bytes:
        return self._sketch(fingerprint.whole.values, fingerprint.geometry)

    def rounds(self, signal: Pattern, budget: int) -> Iterator[bytes]:
        values, weight = weighted_values(signal)
        rest = self._sketch(values, signal.geometry)
        header = weight_to_byte(weight)
        schedule = Schedule(budget)
        while rest and (allowance := schedule.allowance()):
            size = allowance - len(header)
            yield schedule.spend(header + rest[:size])
            header, rest = b"", rest[size:]

    def entry_size(self, geometry: Geometry) -> int:
        shape = checked_grid(geometry).shape
        return min(self.bits // 8, int(_MOST_PER_SIDE * min(shape)) * sum(shape))

    def read(self, geometry: Geometry, payload: bytes, previous: DrpProbe | None) -> DrpProbe:
        values = np.frombuffer(payload if previous else payload[1:], np.int8)
        start = previous.start + previous.values.size if previous else 0
        if not values.size or start + values.size > self.entry_size(geometry):
            raise ProtocolError("a round of the drp code must lie within the code")
        power = float(np.square(values * _STEP).sum())
        if previous:
            rounds, weight = previous.rounds, previous.weight
            power += previous.power
        else:
            rounds, weight = 0, byte_to_weight(payload[0])
        variance, exposure = power * (1 + _MOST_PER_SIDE), weight * math.sqrt(power)
        return DrpProbe(rounds + 1, variance, exposure, weight, start, values, power)

    def scan(
        self, block: Block, probes: Sequence[DrpProbe], members: NDArray[np.int64] | None
    ) -> NDArray[np.float32]:
        rows = block.data.view(np.int8).reshape(block.width, -1)
        members = np.arange(block.width) if members is None else members
        totals = np.empty((len(probes), 1, members.size), np.float32)
        for total, probe in zip(totals[:, 0], probes, strict=True):
            stretch = rows[:, probe.start : probe.start + probe.values.size]
            values, step = probe.values * np.float32(_STEP**2), _CHUNK // probe.values.size + 1
            for first in range(0, members.size, step):
                total[first : first + step] = stretch[members[first : first + step]] @ values
        return totals

    def correlation(self, first: Entry, second: Entry) -> tuple[float, float]:
        one, other = (np.frombuffer(entry.code, np.int8) * _STEP for entry in (first, second))
        return float(np.mean(one * other)), math.sqrt((1 + _MOST_PER_SIDE) / one.size)

    def _sketch(self, rings: Floats, geometry: Geometry) -> bytes:
        """Projected row 0, projected column 0, row 1, ..., so that any prefix is a sketch."""
        grid, size = Grid.of(geometry), self.entry_size(geometry)
        left, right = _matrices(self.seed, grid.shape, -(-size // sum(grid.shape)))
        rows, columns = project(rings_to_plane(rings, grid), left, right)
        values = np.hstack([rows, columns.T]).reshape(-1)[:size]
        step = _STEP * np.sqrt(np.mean(np.square(values))) + 1e-12
        return np.clip(np.rint(values / step), -127, 127).astype(np.int8).tobytes()
