"""Making a sketch, from an array or from rows that stream past once."""

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from grainprint.errors import InputError, ParameterError
from grainprint.sketch.model import Layout, Quantised, Sketch
from grainprint.sketch.projection import Projector

MAX_MAGNITUDE = 1e30
"""Keeps every sum of samples within float32."""

_VALUES_PER_STRIP = 2**20


class Samples(Protocol):
    """An array, or anything that can hand over a strip of its lines."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, lines: slice, /) -> NDArray[Any]: ...


def make_sketch(
    samples: Samples,
    columns: int,
    rows: int | None = None,
    *,
    matrix: str = "gaussian",
    seed: int = 0,
    bits: int = 8,
) -> Sketch:
    """Sketch a grey image (height, width), a colour one (height, width, 3), or a cube.

    `samples` is read once, a strip at a time.
    """
    if len(samples.shape) not in (2, 3):
        raise ParameterError(f"samples: expected 2 or 3 dimensions, got shape {samples.shape}")
    if rows is not None and rows < 1:
        raise ParameterError(f"rows: expected at least 1 projection, got {rows}")
    height, width, bands = (*samples.shape, 1)[:3]
    layout = Layout(height, width, bands, columns, rows or 0, matrix, seed, bits)
    step = max(1, _VALUES_PER_STRIP // (width * bands))
    return sketch_strips((samples[top : top + step] for top in range(0, height, step)), layout)


def sketch_strips(strips: Iterable[NDArray[Any]], layout: Layout) -> Sketch:
    """Sketch an image or cube that arrives as strips of whole lines, from the top."""
    left, right = layout.matrices()
    # An image's left matrix is small, and its planes share it.
    shared = (left if layout.is_cube else left[:], right[:])
    projectors = [Projector(*shared) for _ in range(layout.planes)]
    line, sample_type = 0, np.dtype(np.float32)
    for strip in strips:
        if strip.dtype.kind not in "buif" or np.atleast_3d(strip).shape[1:] != (
            layout.width,
            layout.bands,
        ):
            raise ParameterError(
                f"expected real numbers in lines of shape {layout.shape[1:]}, "
                f"got {strip.dtype} of shape {strip.shape}"
            )
        strip = np.atleast_3d(strip)
        for plane, projector in enumerate(projectors):
            projector.add(strip.reshape(-1, layout.bands) if layout.is_cube else strip[..., plane])
            if len(strip) and not -MAX_MAGNITUDE < projector.low <= projector.high < MAX_MAGNITUDE:
                raise _describe_bad_sample(strip, line)
        line, sample_type = line + len(strip), strip.dtype
    if line != layout.height:
        raise ParameterError(f"expected {layout.height} lines, got {line}")
    return Sketch(
        layout,
        Quantised.of(np.stack([projector.rows for projector in projectors]), layout.bits),
        Quantised.of(np.stack([projector.columns.T for projector in projectors]), layout.bits),
        _stored_type(sample_type),
        min(projector.low for projector in projectors),
        max(projector.high for projector in projectors),
    )


def _stored_type(sample_type: np.dtype[Any]) -> np.dtype[Any]:
    """Wider types lose nothing as float32 that the projections haven't lost already."""
    if sample_type.kind in "ui" and sample_type.itemsize <= 2:
        return sample_type.newbyteorder("=")
    return np.dtype(np.float32)


def _describe_bad_sample(strip: NDArray[Any], first_line: int) -> InputError:
    sizes = np.nan_to_num(np.abs(strip.astype(np.float64)), nan=np.inf, posinf=np.inf)
    line, column, band = np.unravel_index(sizes.argmax(), strip.shape)
    value = float(strip[line, column, band])
    what = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"{value:g}, too large"
    place = f"row {first_line + line}, column {column}" + f", band {band}" * (strip.shape[2] > 1)
    return InputError(
        f"the sample at {place} is {what}; it would spoil every projection, so fill such gaps first"
    )
