"""Signs of a partial circulant projection.

Algorithms 1 and 2 of Valsesia, Coluccia, Bianchi and Magli, "Compressed fingerprint matching and
camera identification via random projections" (2015). Two codes differ in a share arccos(ρ)/π of
their bits, and any prefix is a shorter code, which is what the rounds send.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from grainprint.camera.grid import TILE
from grainprint.camera.pattern import Pattern, PooledPattern
from grainprint.codes import generator
from grainprint.codes.base import Block, Entry
from grainprint.codes.hamming import Words, distances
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


@dataclass(frozen=True, eq=False)
class CirculantProbe(SensorProbe):
    start: int
    words: Words


def project(vector: NDArray[np.float32], seed: int, count: int) -> NDArray[np.float32]:
    """The first `count` rows of a seeded orthogonal circulant matrix, applied by FFT."""
    from scipy import fft  # Slow to load, and the matcher doesn't need it.

    length = _fast_length(vector.size)
    spectrum = fft.rfft(vector, length)
    spectrum *= _phases(seed, length)
    return fft.irfft(spectrum, length, overwrite_x=True)[:count]


def _fast_length(size: int) -> int:
    """The least product of 2s, 3s and 5s from `size` up. Part of the format, so not SciPy's."""
    odd_parts = (3**threes * 5**fives for threes in range(18) for fives in range(13))
    return min(odd << (-(-size // odd) - 1).bit_length() for odd in odd_parts)


@lru_cache(maxsize=2)
def _phases(seed: int, length: int) -> NDArray[np.complex64]:
    """A flat spectrum makes the rows orthogonal, so an unrelated code's bits are independent."""
    angles = 2 * np.pi * generator.uniform(seed, "circulant", length // 2 + 1)
    angles[[0, -1]] = 0
    return np.exp(1j * angles).astype(np.complex64)


class CirculantCode(SensorCode[CirculantProbe]):
    name = "circulant"
    default_bits = 524_288
    bits_range = (64, 1 << 26)

    def encode_fingerprint(self, fingerprint: PooledPattern) -> bytes:
        return self._signs(fingerprint.whole.values, fingerprint.geometry)

    def rounds(self, signal: Pattern, budget: int) -> Iterator[bytes]:
        values, weight = weighted_values(signal)
        rest = self._signs(values, signal.geometry)
        header = weight_to_byte(weight)
        schedule = Schedule(budget)
        while rest and (allowance := schedule.allowance()):
            size = (allowance - len(header)) // 8 * 8
            yield schedule.spend(header + rest[:size])
            header, rest = b"", rest[size:]

    def entry_size(self, geometry: Geometry) -> int:
        """Whole words, and no more bits than the frame has coefficients."""
        return 8 * -(-min(self.bits, checked_grid(geometry).count * TILE * TILE) // 64)

    def read(
        self, geometry: Geometry, payload: bytes, previous: CirculantProbe | None
    ) -> CirculantProbe:
        signs = payload if previous else payload[1:]
        start = previous.start + previous.words.size if previous else 0
        if not signs or len(signs) % 8 or 8 * start + len(signs) > self.entry_size(geometry):
            raise ProtocolError("a round of the circulant code must be whole words within the code")
        if previous:
            rounds, weight = previous.rounds, previous.weight
        else:
            rounds, weight = 0, byte_to_weight(payload[0])
        bits = 64 * start + 8 * len(signs)
        exposure = 2 / math.pi * weight * math.sqrt(bits)
        words = np.frombuffer(signs, np.uint64)
        return CirculantProbe(rounds + 1, bits, exposure, weight, start, words)

    def scan(
        self, block: Block, probes: Sequence[CirculantProbe], members: NDArray[np.int64] | None
    ) -> NDArray[np.float32]:
        """Equal bits less unequal ones. Probes of one stretch share a pass over the block."""
        rows = block.data.view(np.uint64).reshape(block.width, -1)
        members = np.arange(block.width) if members is None else members
        stretches = defaultdict(list)
        for index, probe in enumerate(probes):
            stretches[probe.start, probe.words.size].append(index)
        totals = np.empty((len(probes), 1, members.size), np.float32)
        for (start, length), indices in stretches.items():
            queries = np.array([probes[index].words for index in indices])
            totals[indices, 0] = 64 * length - 2 * distances(rows, start, queries, members)
        return totals

    def correlation(self, first: Entry, second: Entry) -> tuple[float, float]:
        one, other = (np.frombuffer(entry.code, np.uint64)[None] for entry in (first, second))
        bits = 64 * one.size
        distance = distances(one, 0, other, np.arange(1)).item()
        return math.cos(math.pi * distance / bits), math.pi / 2 / math.sqrt(bits)

    def _signs(self, values: NDArray[np.float32], geometry: Geometry) -> bytes:
        projections = project(values.reshape(-1), self.seed, 8 * self.entry_size(geometry))
        return np.packbits(projections > 0).tobytes()
