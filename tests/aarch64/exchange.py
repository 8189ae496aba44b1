"""One side of the cross-CPU check: `enroll DB` here, then `identify ADDRESS` under emulation."""

import platform
import sys

from grainprint import connect
from tests.codes.golden import photo


def main(role, target):
    if role == "enroll":
        with connect(db=target) as client:
            for sensor in (1, 2):
                client.enroll(f"sensor-{sensor}", [photo(sensor, shot) for shot in range(6)])
        return
    with connect(server=target, timeout=60) as client:
        results = [client.identify(photo(sensor, 7)) for sensor in (1, 2, 3)]
    for result in results:
        print(platform.machine(), result.verdict, result.identity, result.score, result.bytes_sent)
    assert [result.identity for result in results] == ["sensor-1", "sensor-2", None]


if __name__ == "__main__":
    main(*sys.argv[1:])
