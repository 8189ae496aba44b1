"""The route at full size: real photos, the largest entry, and a cluster."""

import statistics

import numpy as np
import pytest

from grainprint import connect
from grainprint.codes import load_code
from grainprint.daemon import limits, wire
from grainprint.edge.enrolment import settle_profile, upload
from grainprint.edge.link import Meter
from grainprint.edge.queries import coder_for
from grainprint.server.search.settings import ClusterSettings
from grainprint.tools.bench.search.loopback import LoopbackCluster
from grainprint.tools.matcher_process import MatcherProcess
from tests.route.helpers import eventually, photo, serving, shots, weak_photo


@pytest.mark.parametrize(
    ("code", "fewest_named", "median_bytes"),
    [("adaptive", 43, 2500), pytest.param("circulant", 42, 65_536, marks=pytest.mark.soak)],
)
def test_real_photos_through_a_matcher_process(
    shared_data, tmp_path, code, fewest_named, median_bytes
):
    cameras = shared_data / "cameras"
    queries = sorted(cameras.glob("query/*/*"))
    with (
        MatcherProcess.on_loopback(tmp_path) as matcher,
        connect(server=matcher.endpoint, timeout=60) as client,
    ):
        for folder in sorted((cameras / "enroll").iterdir()):
            report = client.enroll(folder.name, folder, code=code)
            assert not any("already enrolled" in warning for warning in report.warnings)
        results = list(client.identify_all(queries))
        assert not any(result.identity for result in client.identify_all(cameras / "strangers"))
        twin = client.enroll("twin", cameras / "query" / "imx708-b")
    assert sum("already enrolled as imx708-b" in warning for warning in twin.warnings) == 1
    pairs = list(zip(results, queries, strict=True))
    assert all(result.identity in (None, query.parent.name) for result, query in pairs)
    named, sent = sum(bool(one.identity) for one in results), [one.bytes_sent for one in results]
    print(f"{code}: {named} named, median {statistics.median(sent)} bytes")
    assert named >= fewest_named
    assert statistics.median(sent) <= median_bytes
    assert max(sent) <= limits.DEFAULT_QUERY_BYTES


def test_the_entry_of_a_200_megapixel_camera_crosses_the_link(tmp_path):
    geometry, most_bits = (16_320, 12_240), load_code("camera", None, 1).bits_range[1]
    with serving(tmp_path) as service, connect(server=service.endpoint, timeout=30) as client:
        coder = coder_for(settle_profile(client.profile(), None, None, most_bits, None))
        small = coder.code.entry(coder.kind.enrol(enumerate(shots("north", 4))).templates[0])
        code = np.random.default_rng(0).bytes(coder.code.entry_size(geometry))
        request = wire.Enrol("huge", coder.profile, (wire.Template(geometry, code, small.traits),))
        upload(client._link, request, meter := Meter())
        assert geometry in client.profile(refresh=True).geometries
    assert 5 * limits.MAX_MESSAGE_BYTES < len(code) < meter.spent < 1.001 * len(code)


@pytest.mark.soak
def test_a_cluster_gives_the_embedded_verdicts_and_never_unknown_without_workers(db, tmp_path):
    pytest.importorskip("distributed")
    frames = [weak_photo("north"), photo("wide"), photo("stranger")]
    with connect(db=db) as client:
        embedded = list(client.identify_all(frames))
    with LoopbackCluster(tmp_path) as cluster:
        cluster.start_scheduler()
        worker = cluster.start_worker()
        with (
            serving(db, cluster=ClusterSettings(cluster.address, deadline=10)) as service,
            connect(server=service.endpoint, timeout=60) as client,
        ):
            eventually(lambda: list(client.identify_all(frames)) == embedded, 120)
            worker.kill()
            worker.wait()
            assert "unreachable" in client.identify(frames[2]).reason
            cluster.start_worker()
            eventually(lambda: list(client.identify_all(frames)) == embedded, 120)
