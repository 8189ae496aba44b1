import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import correlate

from grainprint.errors import InputError, ParameterError
from grainprint.faces import descriptors
from grainprint.faces.descriptors import HEIGHT, LENGTH, MARGIN, PADDING, PARTS, WIDTH
from grainprint.faces.signature import STRANGER_CHI_SQUARE, Signature
from grainprint.tools.bench.pictures import simulate_scene
from tests.faces.helpers import digest, pinned_picture

FACE = simulate_scene(3, HEIGHT, WIDTH)
PADDED = np.pad(FACE, PADDING, mode="edge").astype(np.int64)
SMOOTH = correlate(PADDED, np.outer([1, 2, 1], [1, 2, 1]))


def inside(grid, down=0, right=0):
    return np.roll(grid, (-down, -right), (0, 1))[MARGIN:-MARGIN, MARGIN:-MARGIN]


def test_lbp_matches_numpy():
    ring = [(-2, -2), (-2, 0), (-2, 2), (0, 2), (2, 2), (2, 0), (2, -2), (0, -2)]
    patterns = sum(
        (inside(SMOOTH, *step) >= inside(SMOOTH)) << bit for bit, step in enumerate(ring)
    )
    texts = [f"{pattern:08b}" for pattern in range(256)]
    uniform = [int(text, 2) for text in texts if (text + text[0]).count("01") <= 1]
    assert len(uniform) == 58
    expected = np.where(np.isin(patterns, uniform), np.searchsorted(uniform, patterns), 58)
    assert (PARTS["lbp"].label(PADDED)[0] == expected).all()


def test_lpq_matches_a_short_time_fourier_transform():
    windows = sliding_window_view(np.pad(PADDED, 3), (7, 7))[MARGIN:-MARGIN, MARGIN:-MARGIN]
    wave = np.exp(2j * np.pi * np.arange(-3, 4) / 7)
    wave, flat = np.rint(64 * wave.real) + 1j * np.rint(64 * wave.imag), np.ones(7)
    expected = 0
    for at, pair in enumerate([(flat, wave), (wave, flat), (wave, wave), (wave.conj(), wave)]):
        response = np.einsum("yxij,i,j->yx", windows, *pair)
        expected = expected + ((response.real > 0) << 2 * at) + ((response.imag > 0) << 2 * at + 1)
    assert (PARTS["lpq"].label(PADDED)[0] == expected).all()


def test_hog_matches_numpy():
    down = inside(SMOOTH, 1, 0) - inside(SMOOTH, -1, 0)
    right = inside(SMOOTH, 0, 1) - inside(SMOOTH, 0, -1)
    bins, weights = PARTS["hog"].label(PADDED)
    offsets = (np.arctan2(down, right) * 8 / np.pi - bins + 8) % 16 - 8
    assert np.abs(offsets).max() < 0.52  # The directions are rounded to integers.
    np.testing.assert_allclose(weights, 16 * np.hypot(down, right) ** 0.5, rtol=0.015, atol=1)


@pytest.mark.parametrize("name", PARTS)
def test_histograms_match_numpy(name):
    def shares(pixels, regions):
        centres = (np.arange(pixels) + 0.5) * regions / pixels - 0.5
        return np.maximum(1 - np.abs(centres - np.arange(regions)[:, None]), 0)

    counts = 0
    for side in (PADDED, PADDED[:, ::-1].copy()):
        bins, weights = PARTS[name].label(side)
        votes = np.eye(PARTS[name].bins)[bins] * weights[..., None]
        down, across = shares(bins.shape[0], 8), shares(bins.shape[1], 6)[:3]
        counts += np.einsum("ry,cx,yxb->rcb", down, across, votes, optimize=True).reshape(24, -1)
    expected = counts / counts.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(descriptors.histograms(FACE, name), expected, atol=1e-12)


def test_descriptor_is_pinned():
    assert digest(descriptors.describe(pinned_picture(HEIGHT, WIDTH))) == "7ea67921fa9e1038"


def test_mirroring_and_brightness_change_nothing():
    dim = FACE // 2
    assert (descriptors.describe(dim) == descriptors.describe(dim[:, ::-1] + 100)).all()


def test_wrong_arguments_are_refused():
    with pytest.raises(ParameterError, match="expected uint8 of shape"):
        descriptors.describe(FACE[1:])
    with pytest.raises(ParameterError, match="lbp, lpq, hog"):
        descriptors.histograms(FACE, "sift")
    signature = Signature.of_face(FACE)
    with pytest.raises(ParameterError, match="members"):
        signature.distances(signature.packed[None], np.array([1]))
    with pytest.raises(ParameterError, match="rows"):
        signature.distances(signature.packed[None, 1:], np.array([0]))


def test_chi_square_matches_numpy():
    levels = np.random.default_rng(0).integers(0, 16, (4, LENGTH), np.uint8)
    signatures = [Signature.of_levels(row) for row in levels]
    assert (signatures[1].levels() == levels[1]).all()
    counts = levels.astype(float) ** 2
    expected = ((counts - counts[0]) ** 2 / np.maximum(counts + counts[0], 1)).sum(axis=1)
    found = signatures[0].distances(np.array([s.packed for s in signatures]), np.array([0, 2, 3]))
    np.testing.assert_allclose(found * STRANGER_CHI_SQUARE, expected[[0, 2, 3]], rtol=1e-3)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_embedding_distance_is_one_less_the_cosine(scale):
    vectors = np.random.default_rng(0).normal(size=(3, 128)) + 1
    signatures = [Signature.of_embedding((scale * row).astype(np.float32)) for row in vectors]
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    found = signatures[0].distances(np.array([s.packed for s in signatures]), np.arange(3))
    np.testing.assert_allclose(found, 1 - units @ units[0], atol=3e-3)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.full(64, np.nan), "NaN"),
        (np.r_[np.inf, np.ones(63)], "infinite"),
        (np.zeros(64), "are the same"),
        (np.arange(3.0), "one row of 16 to 8192"),
        (np.arange(9000.0), "one row"),
        (np.eye(20), r"shape \(20, 20\)"),
    ],
)
def test_bad_embeddings_are_explained(values, cause):
    with pytest.raises(InputError, match=cause):
        Signature.of_embedding(values)
