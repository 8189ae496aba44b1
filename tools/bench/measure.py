"""What the suites share: their options, their result, and a fair stopwatch."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Options:
    data: Path | None = None
    """Real data (cameras/, faces/, stills/, cubes/). Without it, suites simulate or skip."""
    quick: bool = False
    """Small sizes that finish in seconds: a check that the suite runs, not a measurement."""


@dataclass(frozen=True)
class Figure:
    """One measurement, beside the peer's from the same run if there is a peer."""

    name: str
    value: float
    unit: str
    peer: str | None = None
    peer_value: float | None = None
    note: str = ""
    """Says "simulated" wherever the input is."""

    @property
    def ratio(self) -> float | None:
        return self.value / self.peer_value if self.peer_value else None


def best_times_ms(*tasks: Callable[[], object], repeats: int = 9) -> list[float]:
    """Each task's shortest run. Tasks take turns, so that a busy spell hits all alike."""
    for task in tasks:
        task()  # Compiles kernels and fills caches.
    best = [float("inf")] * len(tasks)
    for _ in range(repeats):
        for index, task in enumerate(tasks):
            start = time.perf_counter()
            task()
            best[index] = min(best[index], (time.perf_counter() - start) * 1e3)
    return best
