"""What a sketch holds, and the limits on it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grainprint.errors import ParameterError
from grainprint.frame import MAX_PIXELS
from grainprint.sketch.matrices import RandomMatrix

MAX_VALUES = 2**31
MAX_PROJECTIONS = 4096
MAX_IMAGE_SIDE = 2**17
BITS = (8, 16, 32)
_DEFAULT_CUBE_ROWS = 100


@dataclass(frozen=True)
class Layout:
    """How samples become projections. An image is one matrix per colour plane; anything with
    other than 1 or 3 bands is a cube, and one matrix of pixels × bands."""

    height: int
    width: int
    bands: int
    columns: int
    """K2."""
    rows: int
    """K1; 0 means K2 for an image, and 100 for a cube."""
    matrix: str = "gaussian"
    seed: int = 0
    bits: int = 8

    def __post_init__(self) -> None:
        if min(self.shape) < 1:
            raise ParameterError(f"expected at least one sample, got shape {self.shape}")
        if self.bits not in BITS:
            raise ParameterError(f"bits: expected 8, 16 or 32, got {self.bits}")
        length, breadth = self.matrix_shape
        whole = "the cube" if self.is_cube else "the image"
        _check_count(
            "columns", self.columns, breadth, whole, "bands" if self.is_cube else "columns"
        )
        if not self.rows:
            default = min(_DEFAULT_CUBE_ROWS, length) if self.is_cube else self.columns
            object.__setattr__(self, "rows", default)
        _check_count("rows", self.rows, length, whole, "pixels" if self.is_cube else "rows")
        self._check_size()
        self.matrices()

    def _check_size(self) -> None:
        size = "x".join(map(str, self.shape))
        length, breadth = self.matrix_shape
        if self.height * self.width > MAX_PIXELS:
            raise ParameterError(f"{size} is over the limit of {MAX_PIXELS // 10**6} Mpx")
        if not self.is_cube and max(length, breadth) > MAX_IMAGE_SIDE:
            raise ParameterError(f"{size} is over the limit of {MAX_IMAGE_SIDE:,} pixels a side")
        if length * breadth > MAX_VALUES:
            raise ParameterError(f"{size} is over the limit of {MAX_VALUES:,} values")

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.height, self.width) + (self.bands,) * (self.bands != 1)

    @property
    def is_cube(self) -> bool:
        return self.bands not in (1, 3)

    @property
    def planes(self) -> int:
        return 1 if self.is_cube else self.bands

    @property
    def matrix_shape(self) -> tuple[int, int]:
        return (self.height * self.width, self.bands) if self.is_cube else (self.height, self.width)

    def describe(self) -> str:
        what = f"cube of {self.bands} bands" if self.is_cube else "image"
        return f"a {self.width}x{self.height} {'colour ' * (self.bands == 3)}{what}"

    def matrices(self) -> tuple[RandomMatrix, RandomMatrix]:
        """The paper's P1 and P2, which all planes share."""
        length, breadth = self.matrix_shape
        return (
            RandomMatrix(self.matrix, self.seed, "sketch/left", length, self.rows),
            RandomMatrix(self.matrix, self.seed, "sketch/right", breadth, self.columns),
        )


def _check_count(option: str, count: int, available: int, whole: str, unit: str) -> None:
    if count > available:
        raise ParameterError(
            f"{option}: {count} projections are more than the {available} {unit} that {whole} has"
        )
    if not 1 <= count <= MAX_PROJECTIONS:
        raise ParameterError(f"{option}: expected 1 to {MAX_PROJECTIONS} projections, got {count}")


@dataclass(frozen=True, eq=False)
class Quantised:
    """Projections, (planes, count, length), each on a scale of its own: offset + step × code."""

    codes: NDArray[Any]
    scales: NDArray[np.float32]
    """(planes, count, 2): offset and step. At 32 bits the codes are floats, and steps are 1."""

    @classmethod
    def of(cls, values: NDArray[np.float32], bits: int) -> "Quantised":
        if bits == 32:
            return cls(values, np.tile(np.float32([0, 1]), (*values.shape[:2], 1)))  # type: ignore[arg-type]
        top = 2**bits - 1
        low = values.min(axis=2, keepdims=True)
        step = (values.max(axis=2, keepdims=True) - low) / np.float32(top)
        levels = values - low
        levels /= np.where(step > 0, step, np.float32(1))
        codes = np.clip(np.rint(levels, out=levels), 0, top, out=levels).astype(f"u{bits // 8}")
        return cls(codes, np.concatenate([low, step], axis=2))

    def values(self) -> NDArray[np.float32]:
        return self.codes * self.scales[..., 1:] + self.scales[..., :1]

    def noise(self) -> float:
        """The standard deviation of the rounding error."""
        if self.codes.dtype.kind == "f":
            return 0.0
        return float(np.sqrt(np.mean(self.scales[..., 1].astype(np.float64) ** 2) / 12))


@dataclass(frozen=True, eq=False)
class Sketch:
    layout: Layout
    rows: Quantised
    """B1 = P1ᵀ·A."""
    columns: Quantised
    """B2 = A·P2, transposed."""
    sample_type: np.dtype[Any]
    low: float
    high: float
    """The extremes of the samples, which bound every reconstruction."""
