"""`link` on 1,000 photos, as a command of its own so that its memory can be told."""

import json
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Generator, Iterator
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from grainprint.camera.simulate import SimulatedSensor
from grainprint.edge.files import find_files
from grainprint.errors import GrainprintError
from grainprint.tools.bench.measure import Figure, Options

_PHOTOS_EACH = 10


def run(options: Options) -> Iterator[Figure]:
    cameras, size = (3, (640, 480)) if options.quick else (100, (1280, 720))
    count = cameras * _PHOTOS_EACH
    with TemporaryDirectory() as folder:
        for camera in range(cameras):
            sensor = SimulatedSensor(camera, size, model=camera % 2, shared=0.2)
            for photo in range(_PHOTOS_EACH):
                Image.fromarray(sensor.expose()).save(f"{folder}/{camera}-{photo}.jpg", quality=92)
        note = f"simulated: {cameras} units of two models, {size[0]}x{size[1]}"
        groups = yield from _measure(Path(folder), f"{count:,} small photos", note)
    cells = Counter((group, name.split("-")[0]) for name, group in groups.items() if group)
    joined = sum(photos * (photos - 1) for photos in cells.values()) / (count * (_PHOTOS_EACH - 1))
    yield Figure("link, true pairs joined", 100 * joined, "%", note=note)
    mixed = sum(units > 1 for units in Counter(group for group, _ in cells).values())
    yield Figure("link, groups of two cameras", mixed, "", note=note)

    real = sorted(options.data.glob("cameras/*/d70*/")) if options.data else []
    if real and not options.quick:
        photos = find_files(real).files
        with TemporaryDirectory() as folder:
            for index, path in enumerate(islice(cycle(photos), count)):
                Path(folder, f"{index}.jpg").write_bytes(path.read_bytes())
            note = f"copies of {len(photos)} Dresden photos"
            yield from _measure(Path(folder), f"{count:,} photos of 6 Mpx", note)


def _measure(folder: Path, what: str, note: str) -> Generator[Figure, None, dict[str, int | None]]:
    """Yields time and memory, and returns each file's group."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "grainprint", "link", str(folder), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        records = [json.loads(line) for line in process.stdout or ()]
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise GrainprintError(f"link failed on {what}")
    yield Figure(f"link, {what}", time.perf_counter() - start, "s", note=note)
    yield Figure(f"link, {what}: processor time", usage.ru_utime + usage.ru_stime, "s", note=note)
    yield Figure(f"link, {what}: peak memory", usage.ru_maxrss / 1024, "MB", note=note)
    return {Path(record["source"]).name: record["group"] for record in records}
