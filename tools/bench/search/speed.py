"""The matcher beside faiss on the paper's codes and a plain read of them, with equal threads."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grainprint.extras import require
from grainprint.server.search import EmbeddedSearcher
from grainprint.server.search.embedded import usable_cores
from grainprint.server.store import Dictionary, Gallery
from grainprint.tools.bench.measure import Figure, best_times_ms
from grainprint.tools.bench.search.cast import Cast, build
from grainprint.tools.bench.search.session import Session, median_ms

_FAISS = "faiss IndexBinaryFlat"
_BATCH = 16
_PASSES = 7


def measure(scratch: Path, cast: Cast, count: int) -> Iterator[Figure]:
    faiss = require("faiss", "bench", "the search benchmark")
    for code in ("circulant", "adaptive"):
        build(scratch / code, cast, count, code)
    threads_before = faiss.omp_get_max_threads()
    with Dictionary(scratch / "circulant") as paper:
        (gallery,) = paper.snapshot().galleries.values()
        index = faiss.IndexBinaryFlat(8 * gallery.code.entry_size(gallery.geometry))
        for shard in gallery.shards:
            block = shard.file.block()
            index.add(block.data.reshape(block.width, -1)[: len(shard.names)])
        # The rounds of this code, joined, are one round with all of its bits after a header.
        signals = [cast.photos[at % len(cast.photos)][1] for at in range(_BATCH)]
        payloads = [b"".join(gallery.code.rounds(signal, 1 << 20)) for signal in signals]
        queries = np.array([np.frombuffer(one[-index.code_size :], np.uint8) for one in payloads])
        probes = [gallery.code.read(gallery.geometry, payload, None) for payload in payloads]
        for threads in sorted({1, usable_cores()}):
            faiss.omp_set_num_threads(threads)
            setting = f"{count:,} cameras, {threads} thread{'s' * (threads > 1)}"
            yield from _circulant(gallery, probes, index, queries, threads, setting, cast.note)
            peer = partial(index.search, queries[:1], 3)
            yield from _adaptive(scratch / "adaptive", cast, peer, threads, setting)
    faiss.omp_set_num_threads(threads_before)
    yield from _changes(scratch / "adaptive", cast, count)


def _circulant(
    gallery: Gallery,
    probes: list[Any],
    index: Any,
    queries: NDArray[np.uint8],
    threads: int,
    setting: str,
    note: str,
) -> Iterator[Figure]:
    words = [shard.file.block().data.view(np.uint64) for shard in gallery.shards]
    pieces = [piece for whole in words for piece in np.array_split(whole, threads)]
    with EmbeddedSearcher(threads) as searcher, ThreadPoolExecutor(threads) as pool:
        one, faiss_one, read, batch, faiss_batch = best_times_ms(
            lambda: searcher.scan(gallery, probes[:1]).totals.argmax(axis=2),
            lambda: index.search(queries[:1], 3),
            lambda: list(pool.map(np.bitwise_or.reduce, pieces)),
            lambda: searcher.scan(gallery, probes).totals.argmax(axis=2),
            lambda: index.search(queries, 3),
            repeats=_PASSES,
        )
    yield Figure(f"circulant scan, {setting}", one, "ms", _FAISS, faiss_one, note)
    yield Figure(f"circulant scan against memory, {setting}", one, "ms", "plain read", read, note)
    name = f"circulant scan per query in batches of {_BATCH}, {setting}"
    yield Figure(name, batch / _BATCH, "ms", _FAISS, faiss_batch / _BATCH, note)


def _adaptive(folder: Path, cast: Cast, peer: Any, threads: int, setting: str) -> Iterator[Figure]:
    passes, logged, peer_times = [], [], []
    with Session(Dictionary(folder), EmbeddedSearcher(threads), cast) as session:
        session.ask_all()
        for _ in range(_PASSES):
            # The peer's scan also empties the caches, so that no pass finds its picks there.
            peer_times += best_times_ms(peer, repeats=1)
            passes.append(session.ask_all())
            peer()
            logged.append(session.ask_all(logged=True))
    rounds = median(len(answer.round_ms) for answer in passes[0])
    note = f"median of {len(cast.photos)} photos, {rounds:g} rounds to a verdict; {cast.note}"
    for name, value in {
        "first round": median_ms(passes, slice(1)),
        "all rounds to a verdict": median_ms(passes),
        "all rounds and the log's commit": median_ms(logged),
    }.items():
        yield Figure(f"{name}, {setting}", value, "ms", _FAISS, min(peer_times), note)


def _changes(folder: Path, cast: Cast, count: int) -> Iterator[Figure]:
    """As a serving matcher makes them, with merging left to its thread."""
    with Dictionary(folder, background=True) as dictionary:
        profile = dictionary.propose()
        entry = dictionary.code_for(profile).entry(cast.templates[0][1])
        (gallery,) = dictionary.snapshot().galleries.values()
        enrolments, removals = [], []
        for number, name in enumerate(gallery.names[:_PASSES]):
            start = time.perf_counter()
            dictionary.add(profile, f"late-{number}", [entry])
            middle = time.perf_counter()
            dictionary.remove(name)
            enrolments.append(middle - start)
            removals.append(time.perf_counter() - middle)
        start = time.perf_counter()
        dictionary.merge()
        erasure = time.perf_counter() - start
    for name, seconds in {
        "storing an enrolment": median(enrolments),
        "removing a name": median(removals),
        "erasing removed names from a full shard": erasure,
    }.items():
        yield Figure(f"{name}, {count:,} cameras", 1e3 * seconds, "ms", note=cast.note)
