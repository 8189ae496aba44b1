"""Known images: the two figures of Voloshynovskiy and others as tables, and the product's rates."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from grainprint.codes import CODES, generator, load_code
from grainprint.codes.rotation import project
from grainprint.edge.files import find_files, read_frame
from grainprint.errors import UnusableFrameError
from grainprint.frame import Frame
from grainprint.kinds.image import PLAIN_DETAIL, ImageKind
from grainprint.tools.api import connect
from grainprint.tools.bench.measure import Figure, Options
from grainprint.tools.bench.pictures import (
    SEED,
    Picture,
    copy_of,
    filled_dictionary,
    simulate_scene,
)

_PAPER_SIDE, _PAPER_SHORT, _PAPER_LONG = 60, 128, 2500
_MIN_CONTRAST = 10
"""Crops with a smaller standard deviation, in grey levels, are left out as empty."""
_FIXED_VIEWS = "ov5647"
"""Every photo of these cameras shows the same window or yard, so their crops are no strangers."""


def _noisy(picture: Picture, deviation: float) -> Picture:
    noise = np.random.default_rng(int(picture.sum())).normal(0, deviation, picture.shape)
    return np.clip(np.rint(picture + noise), 0, 255).astype(np.uint8)


def _trimmed(picture: Picture, share: float) -> Picture:
    rim = round(share * min(picture.shape))
    return np.ascontiguousarray(picture[rim:-rim, rim:-rim])


def _captioned(picture: Picture) -> Picture:
    image, (height, width) = Image.fromarray(picture), picture.shape
    ImageDraw.Draw(image).text((width // 10, 0.8 * height), "Caption", 255, font_size=height // 10)
    return np.asarray(image)


_EDITS: dict[str, Callable[[Picture], Picture]] = {
    "noise of 25 grey levels": partial(_noisy, deviation=25),
    "contrast halved": lambda picture: picture // 2 + 64,
    "caption added": _captioned,
    "1% cut from each edge": partial(_trimmed, share=0.01),
    "3% cut from each edge": partial(_trimmed, share=0.03),
}


def run(options: Options) -> Iterator[Figure]:
    count = 64 if options.quick else 2048
    if options.data is None or options.quick or not (options.data / "cameras").is_dir():
        note, wild = "simulated pictures", []
        photos = [simulate_scene(seed, 512, 512) for seed in range(count // 2)]
    else:
        note, photos = "", _read_scenes(options.data)
        lfw = options.data / "faces" / "lfw"
        wild = [read_frame(file).pixels for file in find_files([lfw]).files]
    yield from _paper(_crops(photos, _PAPER_SIDE)[:count], note)
    sets = {f"crops of {side}": _crops(photos, side) for side in (256, 128, 64)}
    if wild:
        sets["LFW and crops of 256"] = _shuffled(wild + sets["crops of 256"])
    for title, pictures in sets.items():
        for code in CODES["image"]:
            edits = _EDITS if code == "soft" and pictures is [*sets.values()][-1] else {}
            yield from _product(f"{title}, {code}", code, pictures, count, edits, note)


def _read_scenes(data: Path) -> list[Picture]:
    """The photos at half their size if they are large; flat fields give no crop with contrast."""
    files = find_files([data / "cameras", data / "stills"]).files
    photos = (Image.fromarray(read_frame(file).pixels) for file in files if _is_scene(file, data))
    return [np.asarray(photo.reduce(2 if photo.width > 2000 else 1)) for photo in photos]


def _is_scene(file: Path, data: Path) -> bool:
    return not any(part.startswith(_FIXED_VIEWS) for part in file.relative_to(data).parts)


def _shuffled(pictures: list[Picture]) -> list[Picture]:
    return [pictures[at] for at in np.random.default_rng(0).permutation(len(pictures))]


def _crops(photos: list[Picture], side: int) -> list[Picture]:
    """Squares that don't overlap, in random order."""
    squares = (
        photo[top : top + side, left : left + side]
        for photo in photos
        for top in range(0, photo.shape[0] - side + 1, side)
        for left in range(0, photo.shape[1] - side + 1, side)
    )
    return _shuffled([square for square in squares if square.std() >= _MIN_CONTRAST])


def _unit_rows(pictures: list[Picture]) -> NDArray[np.float32]:
    rows = np.array(pictures, np.float32).reshape(len(pictures), -1)
    rows -= rows.mean(axis=1, keepdims=True)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-6)


def _paper(crops: list[Picture], note: str) -> Iterator[Figure]:
    """The paper's own setting: pixels, Gaussian projections, and L = 128 of J = 2,500."""
    originals = _unit_rows(crops)
    matrix = generator.normal(SEED, "bench-images", originals.shape[1] * _PAPER_LONG)
    matrix = matrix.reshape(-1, _PAPER_LONG)
    signs = np.sign(originals @ matrix)
    noise = np.random.default_rng(0).normal(size=originals.shape) / np.sqrt(originals.shape[1])
    channels = {
        f"SNR {snr} dB": (originals + noise * 10 ** (-snr / 20)).astype(np.float32)
        for snr in (-20, -15, -10, -5, 0, 5)
    }
    for quality in (1, 5, 10, 20, 50):
        channels[f"JPEG {quality}"] = _unit_rows([copy_of(crop, quality) for crop in crops])
    for channel, copies in channels.items():
        projections = copies @ matrix
        sizes = np.abs(projections)
        reliable = sizes >= np.sort(sizes, axis=1)[:, [-_PAPER_SHORT]]
        blind = np.sign(projections)
        decoders = {
            "pixels": copies @ originals.T,
            f"{_PAPER_LONG} blind bits": blind @ signs.T,
            f"{_PAPER_SHORT} blind bits": blind[:, :_PAPER_SHORT] @ signs[:, :_PAPER_SHORT].T,
            f"{_PAPER_SHORT} reliable bits, hard": (blind * reliable) @ signs.T,
            f"{_PAPER_SHORT} reliable bits, soft": (projections * reliable) @ signs.T,
        }
        for decoder, scores in decoders.items():
            # A tie is settled by lot.
            best = scores == scores.max(axis=1, keepdims=True)
            error = 100 * float(1 - (best.diagonal() / best.sum(axis=1)).mean())
            yield Figure(f"{channel}, {decoder}: wrong image", error, "%", note=note)
        yield _bit_errors(channel, originals, copies, note)
        flipped = 100 * float((blind != signs)[reliable].mean())
        yield Figure(f"{channel}: reliable bits flipped", flipped, "%", note=note)


def _bit_errors(
    channel: str, originals: NDArray[np.float32], copies: NDArray[np.float32], note: str
) -> Figure:
    """With the codes' own projections, which are not Gaussian but should behave so."""
    flipped, predicted = [], []
    for pair in zip(originals[:256].astype(float), copies[:256].astype(float), strict=True):
        first, second = (project(vector, SEED, "bench-images", _PAPER_LONG) > 0 for vector in pair)
        cosine = pair[0] @ pair[1] / max(np.linalg.norm(pair[1]), 1e-6)
        flipped.append(100 * np.mean(first != second))
        predicted.append(100 * np.arccos(np.clip(cosine, -1, 1)) / np.pi)
    measured, expected = float(np.mean(flipped)), float(np.mean(predicted))
    return Figure(f"{channel}: blind bits flipped", measured, "%", "arccos(ρ)/π", expected, note)


def _product(
    title: str,
    code_name: str,
    pictures: list[Picture],
    count: int,
    edits: dict[str, Callable[[Picture], Picture]],
    note: str,
) -> Iterator[Figure]:
    """Through the client and the matcher, with the defaults."""
    kind, code = ImageKind(), load_code("image", code_name, SEED)
    count = min(count, 3 * len(pictures) // 4)
    entries, plain = [], set()
    for index, picture in enumerate(pictures[:count]):
        try:
            spectrum = kind.signal(Frame(picture))
        except UnusableFrameError:
            plain.add(index)  # It still counts as a miss.
            continue
        entries.append((str(index), code.entry(spectrum)))
        if spectrum.detail < PLAIN_DETAIL:
            plain.add(index)
    rough = partial(copy_of, quality=20, scale=0.5)
    title = f"{count:,} {title}"

    def share(name: str, hits: int, total: int) -> Figure:
        detail = f"{hits} of {total}" + (f"; {note}" if note else "")
        return Figure(f"{title}: {name}", 100 * hits / max(total, 1), "%", note=detail)

    with filled_dictionary("image", code_name, entries) as dictionary:
        with connect(db=dictionary.folder) as client:
            results = [client.identify(Frame(rough(picture))) for picture in pictures[:count]]
            strangers = pictures[count : 2 * count]
            verdicts = Counter(client.identify(Frame(rough(one))).verdict for one in strangers)
            edited = {
                name: [client.identify(Frame(edit(one))) for one in pictures[: min(count, 256)]]
                for name, edit in edits.items()
            }
    named = {
        index
        for index, result in enumerate(results)
        if result.identity == str(index) and result.bytes_sent <= 400
    }
    wrong = sum(result.identity not in (None, str(index)) for index, result in enumerate(results))
    yield share("rough copies named in 400 bytes", len(named), count)
    yield share("the same, plain pictures aside", len(named - plain), count - len(plain))
    yield share("rough copies misnamed", wrong, count)
    median = float(np.median([result.bytes_sent for result in results]))
    yield Figure(f"{title}: median sent", median, "B", note=note)
    for verdict in ("unknown", "match"):
        yield share(f"strangers with the verdict {verdict}", verdicts[verdict], len(strangers))
    for name, found in edited.items():
        hits = sum(result.identity == str(index) for index, result in enumerate(found))
        yield share(f"named, {name}", hits, len(found))
