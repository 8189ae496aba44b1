import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.fft import dctn, idctn

from grainprint.errors import InputError, ParameterError
from grainprint.sketch import Layout, make_sketch, sketch_strips
from grainprint.sketch.matrices import DISTRIBUTIONS, RandomMatrix
from grainprint.sketch.model import Quantised
from grainprint.sketch.projection import Projector, project
from grainprint.sketch.sparse import _cosines, _shrink_kernel

GOLDEN = {
    "gaussian": [1.0484791, -1.3748935, -0.0870809, 0.0352951],
    "uniform": [1.1445137, -0.9069114, 1.6742753, 0.5932648],
    "bernoulli": [1.0, -1.0, 1.0, 1.0],
    "orthonormal": [0.3902754, -0.6920789, -0.0356285, 0.0058914],
}


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_matrices_never_change(distribution):
    left, right = Layout(6, 5, 1, 2, 2, distribution, seed=7).matrices()
    drawn = [*left[4:5][0], *right[0:1][0]]
    np.testing.assert_allclose(drawn, GOLDEN[distribution], atol=1e-6)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_matrices_are_white_and_any_slice_can_be_drawn(distribution):
    matrix = RandomMatrix(distribution, 1, "test", 20_000, 5)
    whole = matrix[:]
    np.testing.assert_allclose(matrix[6500:6700], whole[6500:6700], rtol=1e-6)
    if distribution == "orthonormal":
        np.testing.assert_allclose(whole.T @ whole, np.eye(5), atol=1e-5)
    else:
        np.testing.assert_allclose(whole.T @ whole / len(whole), np.eye(5), atol=0.04)


@given(height=st.integers(1, 70), width=st.integers(1, 40), cut=st.integers(0, 70))
def test_streamed_projections_equal_numpy(height, width, cut):
    values = np.random.default_rng(0).integers(0, 256, (height, width), np.uint8)
    left = RandomMatrix("gaussian", 0, "left", height, -(-height // 3))
    right = RandomMatrix("gaussian", 0, "right", width, -(-width // 3))
    projector = Projector(left, right)
    projector.add(values[:cut])
    projector.add(values[cut:])
    np.testing.assert_allclose(projector.rows, left[:].T @ values.astype(float), atol=0.01)
    np.testing.assert_allclose(projector.columns, values.astype(float) @ right[:], atol=0.01)
    assert (projector.low, projector.high) == (values.min(), values.max())


@pytest.mark.parametrize("shape", [(4, 4), (5, 3), (3, 3)])
def test_a_wrong_shape_never_reaches_the_kernel(shape):
    with pytest.raises(ParameterError, match="values: expected"):
        project(np.zeros(shape), np.ones((4, 2), np.float32), np.ones((3, 2), np.float32))


@given(
    shape=st.tuples(st.integers(1, 30), st.integers(1, 30)),
    down=st.integers(0, 7),
    across=st.integers(0, 7),
)
def test_shrinking_equals_numpy(shape, down, across):
    picture = np.random.default_rng(0).standard_normal(shape, np.float32)
    total = np.ones_like(picture)
    _shrink_kernel(picture, _cosines(8), down, across, 0.7, total)

    margins = ((down, -(shape[0] + down) % 8), (across, -(shape[1] + across) % 8))
    padded = np.pad(picture, margins, "symmetric")
    blocks = dctn(padded.reshape(len(padded) // 8, 8, -1, 8), axes=(1, 3), norm="ortho")
    gains = 1 - 0.7**2 / np.maximum(blocks**2, 0.7**2)
    gains[:, 0, :, 0] = 1
    expected = idctn(blocks * gains, axes=(1, 3), norm="ortho").reshape(padded.shape)
    np.testing.assert_allclose(
        total - 1, expected[down:, across:][: shape[0], : shape[1]], atol=1e-4
    )


@pytest.mark.parametrize("bits", [8, 16])
def test_quantising_errs_by_half_a_step_at_most(bits):
    values = np.random.default_rng(0).standard_normal((2, 3, 5000), np.float32)
    values[0, 0] = 4
    quantised = Quantised.of(values, bits)
    error = quantised.values() - values
    assert (np.abs(error) <= quantised.scales[..., 1:] * 0.51).all()
    assert error.std() == pytest.approx(quantised.noise(), rel=0.05)


def test_a_cube_can_arrive_line_by_line():
    cube = np.random.default_rng(0).random((12, 10, 8))
    whole = make_sketch(cube, 4, bits=32)
    streamed = sketch_strips((line[None] for line in cube), whole.layout)
    assert whole.layout.rows == 100
    np.testing.assert_allclose(streamed.rows.codes, whole.rows.codes, atol=1e-4)
    np.testing.assert_allclose(streamed.columns.codes, whole.columns.codes, atol=1e-4)
    with pytest.raises(ParameterError, match="expected 12 lines, got 11"):
        sketch_strips([cube[:11]], whole.layout)


@pytest.mark.parametrize(
    ("shape", "columns", "rows", "message"),
    [
        ((20, 10), 11, None, "columns: 11 .* 10 columns that the image has"),
        ((10, 20, 3), 11, None, "rows: 11 .* 10 rows that the image has"),
        ((4, 5, 6), 7, None, "columns: 7 .* 6 bands that the cube has"),
        ((4, 5, 6), 2, 21, "rows: 21 .* 20 pixels that the cube has"),
        ((4, 5), 0, None, "columns: expected 1 to"),
        ((20_000, 20_000), 5, None, "over the limit of 256 Mpx"),
        ((5000, 5000, 200), 5, None, "over the limit of 2,147,483,648 values"),
    ],
)
def test_impossible_sizes_are_explained(shape, columns, rows, message):
    with pytest.raises(ParameterError, match=message):
        make_sketch(np.broadcast_to(np.uint8(0), shape), columns, rows)


@pytest.mark.parametrize(
    ("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinite"), (1e200, "large")]
)
def test_a_bad_sample_is_located(value, word):
    cube = np.zeros((6, 5, 4))
    cube[3, 2, 1] = value
    with pytest.raises(InputError, match=f"row 3, column 2, band 1 is .*{word}"):
        make_sketch(cube, 2)
