from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from grainprint.codes import CODES, load_code
from grainprint.codes.base import ROUND_OVERHEAD, Entry
from grainprint.codes.rotation import project
from grainprint.codes.weighted_signs import disagreement, pack_planes
from grainprint.errors import ProtocolError
from grainprint.images.spectrum import GEOMETRY, Spectrum
from tests.faces.helpers import Shelf, block_of, digest, pinned_picture

every_code = pytest.mark.parametrize("name", CODES["image"])


def spectrum(seed, cosine=1.0, side=256, detail=100, tone=100):
    """At exactly this cosine from `spectrum(seed)`."""
    own, other = np.linalg.qr(np.random.default_rng(seed).normal(size=(1024, 2)))[0].T
    return Spectrum(
        detail**0.5 * (cosine * own + (1 - cosine**2) ** 0.5 * other),
        side,
        np.full(16, tone, np.uint8),
    )


@cache
def shelf(name):
    return Shelf(load_code("image", name, 1), [(str(seed), spectrum(seed)) for seed in range(20)])


GOLDEN = {
    "soft": ["ceec936cc7cba67a", "c7eb5ddc51dd6a9f", 242, 224, 224, 224],
    "hard": ["ceec936cc7cba67a", "0c2d5a8a2ab1e5ab", 186, 168, 168, 168],
}


@every_code
def test_entries_and_payloads_are_pinned(name):
    code = load_code("image", name, 5)
    signal = Spectrum(
        (pinned_picture(32, 32).ravel() - 127.3) / 128, 300, np.arange(16, dtype=np.uint8)
    )
    payloads = list(code.rounds(signal, 1 << 16))
    found = [digest(code.entry(signal).code), digest(b"".join(payloads)), *map(len, payloads)]
    assert found == GOLDEN[name]


def test_a_shorter_projection_is_a_prefix_and_lengths_are_kept():
    vector = np.random.default_rng(0).normal(size=200)
    long = project(vector, 1, "test", 1024)
    np.testing.assert_allclose(project(vector, 1, "test", 100), long[:100])
    assert np.mean(long**2) == pytest.approx(vector @ vector)


@pytest.mark.parametrize("cosine", [-0.5, 0, 0.3, 0.7, 0.95])
def test_bit_errors_follow_the_arccos_law(cosine):
    code = load_code("image", "soft", 1, 32768)
    first, second = (code.entry(signal).code for signal in (spectrum(0), spectrum(0, cosine)))
    errors = np.unpackbits(np.frombuffer(first, np.uint8) ^ np.frombuffer(second, np.uint8))
    assert errors.mean() == pytest.approx(np.arccos(cosine) / np.pi, abs=0.008)


def test_the_bits_sent_flip_far_less_than_blind_ones():
    code = shelf("hard").code
    probe = code.read(GEOMETRY, next(code.rounds(spectrum(0, 0.8), 400)), None)
    assert (
        code.scan(shelf("hard").block, [probe], None)[0, 0, 0] / 448 < np.arccos(0.8) / np.pi / 2.5
    )


def test_disagreement_matches_numpy():
    random = np.random.default_rng(0)
    signs, counted, strong = random.random((3, 640)) < 0.5
    rows, members = random.integers(0, 256, (6, 96), np.uint8), np.array([0, 2, 5])
    planes = pack_planes(signs, counted, strong)
    differ = np.unpackbits(rows, axis=1)[members, 128:] != signs
    assert (disagreement(planes, 2, rows, 2, members) == differ @ (counted + 2 * strong)).all()
    with pytest.raises(ProtocolError, match="more signs"):
        disagreement(planes, 2, rows, 3, members)


@every_code
@pytest.mark.parametrize("cosine", [0.3, 0.6, 0.85])
def test_the_score_estimates_the_cosine(name, cosine):
    asked = [shelf(name).ask(spectrum(seed, cosine), 400) for seed in range(20)]
    assert np.mean([one.candidates[0].score for one in asked]) == pytest.approx(cosine, abs=0.025)


@every_code
def test_copies_match_and_others_are_unknown_after_one_round(name):
    for seed in range(20):
        decision = shelf(name).ask(spectrum(seed, 0.93))
        assert (decision.verdict, decision.candidates[0].identity) == ("match", str(seed))
        assert shelf(name).rounds_used == 1
        assert shelf(name).ask(spectrum(100 + seed)).verdict == "unknown"
        assert shelf(name).rounds_used == 1


def test_a_look_alike_passes_only_for_a_tiny_copy():
    assert shelf("soft").ask(spectrum(0, 0.7, side=500)).verdict == "unknown"
    assert shelf("soft").ask(spectrum(0, 0.7, side=30)).verdict == "match"


def test_only_a_plain_picture_must_keep_its_tones():
    assert shelf("soft").ask(spectrum(0, 0.8, detail=8, tone=102)).verdict == "match"
    assert shelf("soft").ask(spectrum(0, 0.9, detail=8, tone=110)).verdict == "unknown"
    assert shelf("soft").ask(spectrum(0, 0.9, detail=100, tone=160)).verdict == "match"


@every_code
def test_later_rounds_part_near_duplicates_but_not_twins(name):
    code = load_code("image", name, 1)
    near = Shelf(code, [("a", spectrum(0)), ("b", spectrum(0, 0.93))]).ask(spectrum(0))
    assert (near.verdict, near.candidates[0].identity) == ("match", "a")
    twins = Shelf(code, [("a", spectrum(0)), ("b", spectrum(0))])
    assert "both match" in twins.ask(spectrum(0)).reason
    assert twins.rounds_used == 4
    album = Shelf(code, [("a", spectrum(0)), ("a", spectrum(0))])
    assert (album.ask(spectrum(0)).verdict, album.rounds_used) == ("match", 1)


@every_code
@given(budget=st.integers(0, 1500), bits=st.sampled_from([512, 2120, 3000, 8192]))
def test_rounds_keep_to_the_budget_and_agree_with_the_entry(name, budget, bits):
    code, signal = load_code("image", name, 1, bits), spectrum(0)
    block, probe, spent = block_of(code, [code.entry(signal)]), None, 0
    for payload in code.rounds(signal, budget):
        spent += len(payload) + ROUND_OVERHEAD
        probe = code.read(GEOMETRY, payload, probe)
        assert code.scan(block, [probe], None).item() == 0
    assert spent <= budget
    assert probe is not None or budget < 66


@every_code
def test_a_lost_shard_drops_out_of_the_ranking(name):
    decision = shelf(name).ask(spectrum(0), lost=[0])
    assert decision.verdict == "inconclusive"
    assert "0" not in [candidate.identity for candidate in decision.candidates]


@every_code
def test_malformed_rounds_are_refused(name):
    code, probe = shelf(name).code, None
    first, *later = code.rounds(spectrum(0), 1 << 16)
    for payload in (b"", first[:2], first[:-1], first + later[0]):
        with pytest.raises(ProtocolError):
            code.read(GEOMETRY, payload, None)
    with pytest.raises(ProtocolError, match="geometry"):
        code.read((64, 64), first, None)
    for payload in (first, *later):
        probe = code.read(GEOMETRY, payload, probe)
    with pytest.raises(ProtocolError):
        code.read(GEOMETRY, later[0], probe)
    with pytest.raises(ProtocolError, match="outside the block"):
        code.scan(shelf(name).block, [probe], np.array([-1]))


@every_code
@pytest.mark.filterwarnings("error::RuntimeWarning")
@given(
    head=st.binary(min_size=18, max_size=18),
    runs=st.lists(
        st.binary(min_size=24, max_size=24) | st.binary(max_size=60), min_size=1, max_size=4
    ),
    fill=st.integers(0, 255),
    tone=st.floats(allow_nan=False, allow_infinity=False, width=32),
)
def test_arbitrary_payloads_and_entries_never_crash(name, head, runs, fill, tone):
    gallery = Shelf(shelf(name).code, [("a", spectrum(0))])
    gallery.entries = [Entry(GEOMETRY, bytes([fill]) * 896, (tone,) * 16)]
    gallery.block = block_of(gallery.code, gallery.entries)
    try:
        decision = gallery.judge([head + runs[0], *runs[1:]])
    except ProtocolError:
        return
    assert -1 <= decision.candidates[0].score <= 1
    assert 0 <= decision.candidates[0].p_value <= 1
