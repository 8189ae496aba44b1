"""A real Dask scheduler and worker processes, bound to 127.0.0.1 and nothing else.

For benchmarks and tests. Dask's own defaults would open its HTTP ports on every interface.
"""

import json
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from grainprint.errors import LinkError

_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
_START_SECONDS = 120


class LoopbackCluster:
    def __init__(self, scratch: Path, tls: Sequence[str] = ()) -> None:
        """`tls` holds Dask's own --tls-* options, for the scheduler and the workers alike."""
        self._scratch = scratch
        self._tls = tls
        self._processes: list[subprocess.Popen[bytes]] = []
        self.address = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for process in self._processes:
            process.kill()
            process.wait()

    def start_scheduler(self) -> "subprocess.Popen[bytes]":
        """A second start takes the first one's port."""
        notice = self._scratch / "scheduler.json"
        notice.unlink(missing_ok=True)
        port = self.address.rpartition(":")[2] or "0"
        process = self._start("scheduler", "--port", port, "--scheduler-file", str(notice))
        deadline = time.monotonic() + _START_SECONDS
        while process.poll() is None and time.monotonic() < deadline:
            try:
                self.address = json.loads(notice.read_text())["address"]
                return process
            except (FileNotFoundError, ValueError):
                time.sleep(0.05)
        raise LinkError(
            f"Dask's scheduler didn't start: {(self._scratch / 'dask.log').read_text()}"
        )

    def start_worker(self) -> "subprocess.Popen[bytes]":
        options = ["--nthreads", "1", "--no-nanny", "--memory-limit", "0"]
        return self._start(
            "worker", self.address, *options, "--local-directory", str(self._scratch)
        )

    def _start(self, *arguments: str) -> "subprocess.Popen[bytes]":
        command = [sys.executable, "-m", "dask", *arguments, *_LOOPBACK, *self._tls]
        with (self._scratch / "dask.log").open("ab") as log:
            self._processes.append(subprocess.Popen(command, stdout=log, stderr=log))
        return self._processes[-1]
