"""Adding the waiting rounds of many queries to their tallies, in as few scans as possible."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np

from grainprint.server.open_query import OpenQuery, Step
from grainprint.server.search import Searcher
from grainprint.server.store import Snapshot

_MAX_BATCH_TOTALS = 1 << 24
"""Probes times entries in one scan, which bounds its memory."""


def scan_waiting(searcher: Searcher, snapshot: Snapshot, queries: Collection[OpenQuery]) -> None:
    """Rounds that need a whole gallery share one pass over it; the others read only survivors."""
    while waiting := [(query, query.steps.popleft()) for query in queries if query.steps]:
        groups: dict[Any, list[tuple[OpenQuery, Step]]] = defaultdict(list)
        for query, step in waiting:
            view = step.view
            # Only when rounds are replayed: what was settled then stays so.
            if view.tally and view.tally.settled:
                continue
            whole = step.fresh and view.survivors is None
            groups[view.geometry if whole else query].append((query, step))
        for group in groups.values():
            entries = len(snapshot.galleries[group[0][1].view.geometry])
            length = max(1, _MAX_BATCH_TOTALS // entries)
            for start in range(0, len(group), length):
                _scan_group(searcher, snapshot, group[start : start + length])


def _scan_group(
    searcher: Searcher, snapshot: Snapshot, group: list[tuple[OpenQuery, Step]]
) -> None:
    first = group[0][1]
    gallery, survivors = snapshot.galleries[first.view.geometry], first.view.survivors
    unreachable: tuple[str, ...] = ()
    if first.fresh:
        totals, unreachable = searcher.scan(gallery, [step.probe for _, step in group], survivors)
    else:
        count = len(gallery if survivors is None else survivors)
        totals = np.zeros((1, gallery.code.statistic_count, count), np.float32)
    for (query, step), statistics in zip(group, totals, strict=True):
        if unreachable:
            # This ends the query, and what wasn't read must not be ranked.
            query.unreachable.update(unreachable)
            query.steps.clear()
        else:
            query.tally_for(step.view, gallery).add(step.probe, statistics, step.progress)
