"""faiss on the paper's codes, held to as many threads as our side."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numpy.typing import NDArray

from grainprint.daemon.cores import usable_cores
from grainprint.extras import require

FAISS = "faiss IndexBinaryFlat"
PAPER_BITS = 524_288


def thread_counts() -> list[int]:
    return sorted({1, usable_cores()})


def describe_setting(count: int, threads: int) -> str:
    return f"{count:,} cameras, {threads} thread{'s' * (threads > 1)}"


class FlatIndex:
    def __init__(self, codes: list[NDArray[Any]]) -> None:
        """From arrays of (entries, bytes)."""
        self._faiss = require("faiss", "bench", "the search benchmark")
        self._index = self._faiss.IndexBinaryFlat(8 * codes[0].shape[1])
        for part in codes:
            self._index.add(part)

    def search(self, queries: NDArray[Any]) -> None:
        self._index.search(queries, 3)

    @contextmanager
    def threads(self, count: int) -> Iterator[None]:
        before = self._faiss.omp_get_max_threads()
        self._faiss.omp_set_num_threads(count)
        try:
            yield
        finally:
            self._faiss.omp_set_num_threads(before)
