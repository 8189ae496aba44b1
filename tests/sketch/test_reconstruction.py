import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from grainprint.errors import InputError
from grainprint.frame import Frame
from grainprint.sketch import (
    encode_sketch,
    make_sketch,
    preview_sketch,
    reconstruct,
    render_preview,
)
from grainprint.sketch.matrices import DISTRIBUTIONS
from grainprint.sketch.preview import MAX_PREVIEW_BYTES
from grainprint.sketch.reconstruction import METHODS
from tests.sketch.scenes import low_rank, picture, snr

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("matrix", DISTRIBUTIONS)
@pytest.mark.parametrize("shape", [(90, 70), (12, 15, 40)])
def test_a_low_rank_matrix_comes_back_exactly(shape, matrix, method):
    truth = low_rank(5, *shape)
    assert snr(truth, reconstruct(make_sketch(truth, 10, matrix=matrix, bits=32), method)) > 100
    assert snr(truth, reconstruct(make_sketch(truth, 20, matrix=matrix), method)) > 38


def test_the_papers_methods_follow_its_formulas():
    truth = picture()
    sketch = make_sketch(truth, 20)
    p1, p2 = (matrix[:].astype(float) for matrix in sketch.layout.matrices())
    b1, b2 = sketch.rows.values()[0].astype(float), sketch.columns.values()[0].T.astype(float)
    v = np.linalg.svd(b1)[2][:10].T
    q = np.linalg.svd(b2)[0][:, :10]
    formulas = {
        "drp": b2 @ np.linalg.pinv(v.T @ p2) @ v.T,
        "rsvd": q @ np.linalg.pinv(p1.T @ q) @ b1,
    }
    for method, expected in formulas.items():
        expected = np.clip(expected, truth.min(), truth.max())
        np.testing.assert_allclose(reconstruct(sketch, method), expected, atol=0.01)


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("columns", [12, 40, 96])
def test_the_default_beats_drp_on_pictures(columns, colour):
    grey = picture()
    truth = np.dstack([grey, 255 - grey, grey[::-1]]) if colour else grey
    sketch = make_sketch(truth, columns)
    assert snr(truth, reconstruct(sketch)) > snr(truth, reconstruct(sketch, "drp")) + 3


@pytest.mark.parametrize("shape", [(150, 100), (20, 20, 100)])
def test_the_default_beats_drp_without_any_smoothness(shape):
    random = np.random.default_rng(0)
    truth = (random.standard_normal(shape) / np.arange(1, 101)) @ random.standard_normal((100, 100))
    sketch = make_sketch(truth, 20)
    assert snr(truth, reconstruct(sketch)) > snr(truth, reconstruct(sketch, "drp")) + 0.5


@given(
    shape=st.tuples(st.integers(1, 12), st.integers(1, 12), st.sampled_from([1, 2, 3, 5])),
    offset=st.sampled_from([0, 7, -3e20]),
    spread=st.sampled_from([0, 1e-25, 1, 1e25]),
    matrix=st.sampled_from(DISTRIBUTIONS),
    data=st.data(),
)
def test_any_sketch_rebuilds_within_its_range(shape, offset, spread, matrix, data):
    truth = offset + spread * np.random.default_rng(0).random(shape)
    length, breadth = shape[:2] if shape[2] in (1, 3) else (shape[0] * shape[1], shape[2])
    counts = data.draw(st.tuples(st.integers(1, breadth), st.integers(1, length)))
    sketch = make_sketch(truth, *counts, matrix=matrix)
    for method in METHODS:
        samples = reconstruct(sketch, method)
        assert samples.shape == sketch.layout.shape
        assert sketch.low <= samples.min() <= samples.max() <= sketch.high


def test_a_real_picture(shared_data):
    truth = np.asarray(Image.open(shared_data / "stills" / "boat.png").convert("L"))
    sketches = [make_sketch(truth, 76, seed=seed) for seed in range(4)]

    def psnr(estimate):
        return 10 * np.log10(255**2 / np.mean((estimate - truth) ** 2))

    assert np.mean([psnr(reconstruct(sketch, "drp")) for sketch in sketches]) > 21.5
    assert psnr(reconstruct(sketches[0])) > 30


def test_a_preview_is_small_and_upright():
    small = picture(240, 320)
    stored = np.rot90(small.repeat(3, 0).repeat(3, 1)).astype(np.uint16) * 4 + 64
    data = preview_sketch(Frame(stored, black=64, white=1084, orientation=6), 10_000)
    assert len(data) <= MAX_PREVIEW_BYTES
    assert snr(small, render_preview(data)) > 35


@pytest.mark.parametrize("shape", [(1, 1), (2, 5000), (320, 320), (33, 35)])
def test_any_frame_has_a_preview(shape):
    frame = Frame(np.full(shape, 255, np.uint8), mosaic=shape[0] == 33)
    assert (render_preview(preview_sketch(frame, 500)) == 255).all()


def test_a_large_sketch_is_no_preview():
    with pytest.raises(InputError, match="at most 320 pixels a side"):
        render_preview(encode_sketch(make_sketch(np.zeros((400, 400)), 1)))
