"""How a frame is cut up: binned 2×2, then split into 64×64 tiles. Part of the stored format."""

from dataclasses import dataclass

from grainprint.frame import Geometry

TILE = 64
"""A tile's side, in binned pixels."""
SPAN = 2 * TILE
"""A tile's side, in the frame's pixels."""


@dataclass(frozen=True)
class Grid:
    """The whole tiles that fit a frame, centred so that a half turn maps tiles onto tiles."""

    rows: int
    columns: int
    top: int
    left: int

    @classmethod
    def of(cls, geometry: Geometry) -> "Grid":
        width, height = geometry
        return cls(height // SPAN, width // SPAN, height % SPAN // 2, width % SPAN // 2)

    @property
    def count(self) -> int:
        return self.rows * self.columns

    @property
    def shape(self) -> tuple[int, int]:
        """Of the binned plane."""
        return self.rows * TILE, self.columns * TILE


def landscape(geometry: Geometry) -> Geometry:
    """Portrait frames are turned on entry, so that a quarter turn changes no geometry."""
    return max(geometry), min(geometry)
