"""From frames to signals and views, on simulated sensors."""

import numpy as np
import pytest
from PIL import Image

from grainprint import connect
from grainprint.camera.compression import pattern_kept
from grainprint.errors import UnusableFrameError
from grainprint.frame import Frame
from tests.camera.helpers import GEOMETRY, KIND, jpeg, sensor, shots


@pytest.mark.parametrize(
    ("pixels", "condition"),
    [
        (np.full((384, 512), 1, np.uint8), "dark"),
        (np.full((384, 512), 255, np.uint8), "bright"),
        (np.full((384, 512, 3), 90, np.uint8), "blank"),
        (np.full((384, 512), np.nan), "blank"),
        (np.ones((384, 512)), "blank"),
        (np.ones(512), "small"),
        (sensor(1, (255, 200)).expose(), "small"),
    ],
)
def test_unusable_frames_say_why(pixels, condition):
    with pytest.raises(UnusableFrameError) as raised:
        KIND.signal(Frame(pixels))
    assert raised.value.condition == condition


def test_a_dim_frame_is_tried_unless_the_camera_is_fixed():
    signal = KIND.signal(Frame(sensor(1).expose(np.full((384, 512), 8, np.float32))))
    assert KIND.views(signal, [GEOMETRY], half_turn=True, exact=False)
    with pytest.raises(UnusableFrameError, match="too dark"):
        KIND.views(signal, [GEOMETRY], half_turn=True, exact=True)


def test_a_size_that_no_camera_has_is_told_with_the_enrolled_ones():
    signal = KIND.signal(Frame(sensor(1).expose()))
    with pytest.raises(UnusableFrameError, match="512x384; enrolled sizes: 640x360, 900x600"):
        KIND.views(signal, [(900, 600), (640, 360)], half_turn=True, exact=False)


def test_frames_of_two_sizes_are_not_pooled():
    signals = [KIND.signal(*shots(sensor(1, size), 1)) for size in (GEOMETRY, (640, 384))]
    with pytest.raises(UnusableFrameError, match="512x384 and 640x384"):
        KIND.pool(signals)


def test_pooling_adds_evidence_but_not_for_copies():
    signals = [KIND.signal(frame) for frame in shots(sensor(1, strength=0.001), 4)]
    single = np.mean([signal.all_rings().weights for signal in signals])
    assert KIND.pool(signals).all_rings().weights.mean() > 1.8 * single
    copies = KIND.pool([signals[0]] * 4).all_rings().weights
    assert copies.mean() == pytest.approx(signals[0].all_rings().weights.mean(), rel=0.01)


def test_compression_is_read_from_the_pixels_on_any_block_grid():
    geometry = (515, 387)
    pixels = sensor(1, geometry).expose()
    kept = [pattern_kept(Frame(jpeg(pixels, quality)), geometry) for quality in (98, 85, 50)]
    assert kept[0].min() > 0.95 > kept[1].mean() > 2 * kept[2].mean()
    deep = Frame(jpeg(pixels, 85).astype(np.uint16) << 4, white=4080)
    np.testing.assert_allclose(pattern_kept(deep, geometry), kept[1], rtol=1e-3)
    for quarters in (1, 2, 3):
        turned = Frame(np.rot90(jpeg(pixels, 85), quarters))
        np.testing.assert_allclose(pattern_kept(turned, geometry), kept[1], rtol=0.02)


@pytest.mark.parametrize("code", ["adaptive", "circulant", "drp"])
@pytest.mark.parametrize("geometry", [(650, 400), (512, 512)])
def test_turned_and_resized_photos_are_named(tmp_path, code, geometry):
    camera = sensor(1, geometry)
    with connect(db=tmp_path) as client:
        client.enroll("camera", shots(camera, 6), code=code)
        for quarters in range(4):
            turned = Frame(np.rot90(camera.expose(), quarters))
            assert client.identify(turned).identity == "camera", quarters
        half = [side // 2 for side in geometry]
        own, other = (
            client.identify(Frame(np.asarray(Image.fromarray(origin.expose()).resize(half))))
            for origin in (camera, sensor(2, geometry))
        )
    assert (own.identity, other.verdict) == ("camera", "inconclusive")
    assert "resized from" in own.reason
    assert f"enrolled sizes: {geometry[0]}x{geometry[1]}" in other.reason


def test_depth_and_colour_do_not_change_the_camera(tmp_path):
    camera = sensor(1)
    with connect(db=tmp_path) as client:
        client.enroll("camera", shots(camera, 6, bits=16))
        frames = [
            Frame(camera.expose()),
            Frame(np.dstack([camera.expose()] * 3)),
            Frame(np.dstack([camera.expose(bits=12)] * 3), white=4095),
            Frame(camera.expose(bits=10), white=1023, mosaic=True),
        ]
        assert [client.identify(frame).identity for frame in frames] == ["camera"] * 4
