"""The edge's work on a 6 Mpx photo, on one core, beside decoding its luma with Pillow."""

import io
from collections.abc import Iterator

import numpy as np
from PIL import Image

from grainprint.camera.binning import binned_luma
from grainprint.camera.residual import survey, weighted_residual
from grainprint.camera.simulate import SimulatedSensor
from grainprint.codes import load_code
from grainprint.frame import Frame
from grainprint.kinds import load_kind
from grainprint.tools.bench.measure import Figure, Options, best_times_ms

_BUDGET = 65_536
_SIX_MEGAPIXELS = (3008, 2000)


def run(options: Options) -> Iterator[Figure]:
    photo, note = _photo(options)

    def decode() -> Image.Image:
        image = Image.open(io.BytesIO(photo))
        image.draft("L", image.size)
        image.load()
        return image

    frame, kind = Frame(np.asarray(decode())), load_kind("camera")
    adaptive, circulant = (load_code("camera", name, seed=1) for name in ("adaptive", "circulant"))

    def residual() -> object:
        surveyed = survey(binned_luma(frame))
        return weighted_residual(surveyed, np.arange(len(surveyed.tiles)))

    tasks = {
        "residual": residual,
        "pixels to the first round": lambda: next(adaptive.rounds(kind.signal(frame), _BUDGET)),
        "pixels to all 64 KB of rounds": lambda: list(adaptive.rounds(kind.signal(frame), _BUDGET)),
        "residual and circulant code": lambda: list(circulant.rounds(kind.signal(frame), _BUDGET)),
    }
    for name, task in tasks.items():
        ours, decoding = best_times_ms(task, decode, repeats=2 if options.quick else 25)
        yield Figure(name, ours, "ms", "Pillow luma decode", decoding, note)


def _photo(options: Options) -> tuple[bytes, str]:
    """The real 6 Mpx photo of median file size, since decoding time follows the size."""
    photos = sorted(options.data.glob("cameras/query/*/*.jpg")) if options.data else []
    photos = [
        path for path in photos if Image.open(io.BytesIO(path.read_bytes())).size == _SIX_MEGAPIXELS
    ]
    if photos:
        photos.sort(key=lambda path: path.stat().st_size)
        return photos[len(photos) // 2].read_bytes(), "real photo"
    sensor = SimulatedSensor(0, (512, 384) if options.quick else _SIX_MEGAPIXELS)
    file = io.BytesIO()
    Image.fromarray(sensor.expose()).convert("RGB").save(file, "JPEG", quality=85)
    return file.getvalue(), "simulated photo"
