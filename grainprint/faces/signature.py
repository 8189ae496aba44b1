"""A face's signal: its packed descriptor or embedding, and the exact distance between two.

Distances are scaled so that 0 is the same signature and 1 is a typical stranger.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grainprint.errors import InputError, ParameterError, ProtocolError
from grainprint.faces import descriptors
from grainprint.frame import Geometry, describe_geometry
from grainprint.jit import kernel

PHOTO: Geometry = (descriptors.WIDTH, descriptors.HEIGHT)
"""The geometry of every face from pixels. That of an embedding is (its length, 1)."""
EMBEDDING_LENGTHS = range(16, 8193)

STRANGER_CHI_SQUARE = 100_000
_CHI_SQUARE_PER_SQUARE = 1.22
"""Chi-square between histograms over the squared distance between their roots, within 2%."""
_MEAN_LEVELS = {"lbp": 3.0, "lpq": 2.2, "hog": 5.2}
_CENTRE = np.concatenate(
    [
        np.full(descriptors.REGIONS * part.bins, _MEAN_LEVELS[name])
        for name, part in descriptors.PARTS.items()
    ]
)


@dataclass(frozen=True, eq=False)
class Signature:
    geometry: Geometry
    packed: NDArray[np.uint8]
    """A descriptor's levels, two a byte and the low half first, or an embedding's signed bytes."""

    @classmethod
    def of_face(cls, face: NDArray[np.uint8]) -> "Signature":
        """From a framed face; see `descriptors.describe`."""
        return cls.of_levels(descriptors.describe(face))

    @classmethod
    def of_levels(cls, levels: NDArray[np.uint8]) -> "Signature":
        return cls(PHOTO, (levels[::2] | levels[1::2] << 4).astype(np.uint8))

    @classmethod
    def of_embedding(cls, values: NDArray[Any]) -> "Signature":
        """From a network's output, of any scale: only its direction counts."""
        if values.size != max(values.shape) or values.size not in EMBEDDING_LENGTHS:
            raise InputError(
                f"a face embedding is one row of {EMBEDDING_LENGTHS[0]} to "
                f"{EMBEDDING_LENGTHS[-1]} numbers, not an array of shape {values.shape}"
            )
        if not np.isfinite(values).all():
            raise InputError("the embedding holds NaN or infinite values")
        if values.min() == values.max():
            raise InputError("all the numbers of the embedding are the same")
        scaled = values.ravel().astype(np.float64) / np.abs(values).max()
        return cls((values.size, 1), np.rint(127 * scaled).astype(np.int8).view(np.uint8))

    def levels(self) -> NDArray[np.uint8]:
        """Undo `of_levels`."""
        return np.stack([self.packed & 15, self.packed >> 4], axis=1).ravel()

    def vector(self) -> NDArray[np.float64]:
        """A point near the origin whose squared distance to another is about `distances`."""
        if self.geometry == PHOTO:
            scale = np.sqrt(_CHI_SQUARE_PER_SQUARE / STRANGER_CHI_SQUARE)
            return (self.levels() - _CENTRE) * scale
        values = self.packed.view(np.int8).astype(np.float64)
        return values / np.sqrt(2 * max(float(values @ values), 1))

    def distances(self, rows: NDArray[np.uint8], members: NDArray[np.int64]) -> NDArray[np.float32]:
        """To some rows of packed signatures: chi-square, or 1 - cosine for embeddings."""
        if members.size and not 0 <= members.min() <= members.max() < len(rows):
            raise ParameterError(f"members: expected 0 to {len(rows) - 1}")
        if rows.shape[1:] != self.packed.shape:
            raise ParameterError(f"rows: expected {self.packed.size} bytes, got {rows.shape[1:]}")
        if self.geometry == PHOTO:
            return _chi_square(self.packed, rows, members) / np.float32(STRANGER_CHI_SQUARE)
        return 1 - _cosine(self.packed.view(np.int8), rows.view(np.int8), members)


def packed_size(geometry: Geometry) -> int:
    if geometry == PHOTO:
        return descriptors.LENGTH // 2
    if geometry[1] == 1 and geometry[0] in EMBEDDING_LENGTHS:
        return geometry[0]
    raise ProtocolError(f"{describe_geometry(geometry)} is neither a face nor a face embedding")


@kernel
def _chi_square_term(first: np.int32, second: np.int32) -> np.int32:
    """In sixteenths, since integers may be summed in any order and so in vector registers."""
    a, b = np.float32(first * first), np.float32(second * second)
    return np.int32(np.float32(16) * (a - b) * (a - b) / max(a + b, np.float32(1)))


@kernel
def _chi_square(
    probe: NDArray[np.uint8], rows: NDArray[np.uint8], members: NDArray[np.int64]
) -> NDArray[np.float32]:
    out = np.empty(members.size, np.float32)
    for index, member in enumerate(members):
        row = rows[member]
        total = np.int32(0)
        for at in range(probe.size):
            low = _chi_square_term(np.int32(probe[at] & 15), np.int32(row[at] & 15))
            high = _chi_square_term(np.int32(probe[at] >> 4), np.int32(row[at] >> 4))
            total = np.int32(total + low + high)
        out[index] = total / 16
    return out


@kernel
def _cosine(
    probe: NDArray[np.int8], rows: NDArray[np.int8], members: NDArray[np.int64]
) -> NDArray[np.float32]:
    out = np.empty(members.size, np.float32)
    probe_energy = (probe.astype(np.int64) ** 2).sum()
    for index, member in enumerate(members):
        row = rows[member]
        product = energy = 0
        for at in range(probe.size):
            product += np.int64(probe[at]) * row[at]
            energy += np.int64(row[at]) * row[at]
        out[index] = product / np.sqrt(max(energy * probe_energy, 1))
    return out
