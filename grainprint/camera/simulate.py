"""Simulated sensors, for the demo, tests and benchmarks. Not a model of any real camera."""

import numpy as np
from numpy.typing import NDArray

from grainprint.frame import Geometry


class SimulatedSensor:
    """A fixed gain pattern, with shot and read noise over smooth random scenes.

    Sensors with the same `model` seed have `shared` of their pattern's power in common.
    """

    def __init__(
        self,
        seed: int,
        geometry: Geometry = (1024, 768),
        *,
        strength: float = 0.008,
        model: int = 0,
        shared: float = 0.0,
    ) -> None:
        self._shape = geometry[::-1]
        self._random = np.random.default_rng([1, seed])
        self.pattern = self._random.standard_normal(self._shape, dtype=np.float32)
        if shared:
            common = np.random.default_rng([2, model]).standard_normal(self._shape, np.float32)
            self.pattern = (1 - shared) ** 0.5 * self.pattern + shared**0.5 * common
        self.pattern *= strength

    def scene(self) -> NDArray[np.float32]:
        """A new view, in levels from about 40 to 220."""
        rows, columns = (self._wave(length) for length in self._shape)
        return 130 + 45 * rows[:, None] + 45 * columns

    def expose(
        self, scene: NDArray[np.float32] | None = None, *, noise: float = 2.0, bits: int = 8
    ) -> NDArray[np.uint8] | NDArray[np.uint16]:
        """A grey frame of `scene`, or of a new one. `noise` is in 8-bit levels at mid-grey."""
        light = self.scene() if scene is None else scene
        grain = self._random.standard_normal(self._shape, dtype=np.float32)
        levels = light * (1 + self.pattern) + grain * noise * np.sqrt(0.2 + light / 160)
        white = 2**bits - 1
        samples = np.clip(np.rint(levels * (white / 255)), 0, white)
        return samples.astype(np.uint8) if bits == 8 else samples.astype(np.uint16)

    def _wave(self, length: int) -> NDArray[np.float32]:
        cycles, phase = self._random.uniform(0.3, 2.5), self._random.uniform(0, 2 * np.pi)
        return np.sin(np.linspace(0, 2 * np.pi * cycles, length) + phase).astype(np.float32)
