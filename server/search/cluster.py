"""Searching on Dask workers, each of which keeps some of the shards. See docs/cluster.md.

A round is one task per worker, pinned to it. Shards are never Dask results: Dask would spill,
copy and move those, and each is only a mapping of a file that every worker can read.
"""

import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grainprint.codes.base import Code
from grainprint.server.search.base import Part, Scan, Searcher, check_records, split
from grainprint.server.search.keeper import Keeper, Roster, failure
from grainprint.server.search.settings import ClusterSettings
from grainprint.server.search.worker import Job, scan_shards
from grainprint.server.store import Dictionary, Gallery, Snapshot
from grainprint.server.store.records import DamageError

__all__ = ["ClusterSearcher", "ClusterSettings"]

_POLL_SECONDS = 0.05
_PREPARE_SECONDS = 60.0
"""Within systemd's allowance for a start; workers go on loading afterwards."""

Outcome = NDArray[np.float32] | str
"""A part's totals, or why there are none."""


class ClusterSearcher(Searcher):
    """Connects, and reconnects, in the background. Meanwhile shards are unreachable."""

    def __init__(self, dictionary: Dictionary, settings: ClusterSettings) -> None:
        self._settings = settings
        self.keeper = Keeper(dictionary, settings)

    def close(self) -> None:
        self.keeper.close()

    def prepare(self, snapshot: Snapshot) -> tuple[str, ...]:
        self.keeper.has_looked.wait(_PREPARE_SECONDS)
        deadline = time.monotonic() + _PREPARE_SECONDS
        while True:
            roster = self.keeper.roster
            shards = [shard for shard in snapshot.shards.values() if not shard.file.is_retired()]
            loading = [shard for shard in shards if shard.number not in roster.faults]
            if not loading or not roster.workers or time.monotonic() > deadline:
                break
            time.sleep(_POLL_SECONDS)
        faults = [f"shard {shard.file.name} {self._absence(roster)}" for shard in loading]
        return tuple(sorted(faults + list(filter(None, roster.faults.values()))))

    def scan(
        self, gallery: Gallery, probes: Sequence[Any], survivors: NDArray[np.int64] | None = None
    ) -> Scan:
        parts = split(gallery, survivors)
        shape = len(probes), gallery.code.statistic_count, parts[-1].stop if parts else 0
        totals = np.full(shape, np.nan, np.float32)
        if not totals.size:
            return Scan(totals, ())
        faults, pending = [], []
        for part in parts:
            try:
                check_records(part.shard)
                part.shard.file.unverified_block()
                pending.append(part)
            except DamageError as error:
                faults.append(str(error))
        for part, outcome in self._gather(gallery.code, probes, pending):
            if isinstance(outcome, str):
                faults.append(outcome)
            else:
                totals[:, :, part.start : part.stop] = outcome
        return Scan(totals, tuple(sorted(faults)))

    def _gather(
        self, code: Code[Any, Any], probes: Sequence[Any], pending: list[Part]
    ) -> list[tuple[Part, Outcome]]:
        """An outcome for every part by the deadline. A lost worker's parts go to its heirs."""
        deadline = time.monotonic() + self._settings.deadline
        self.keeper.has_looked.wait(self._settings.deadline)
        task = partial(scan_shards, self.keeper.folder, (type(code), code.seed, code.bits), probes)
        done: list[tuple[Part, Outcome]] = []
        while pending and (roster := self.keeper.roster).workers and time.monotonic() < deadline:
            shares = defaultdict(list)
            for part in pending:
                shares[roster.owner(part.shard.number)].append(part)
            futures = {}
            for worker, parts in shares.items():
                jobs = [
                    Job(one.shard.row.facts, one.members, one.stop - one.start) for one in parts
                ]
                # A closed client raises plain Exception; the keeper is about to replace it.
                with suppress(Exception):
                    futures[worker] = roster.submit(worker, partial(task, jobs))
            pending = []
            for worker, parts in shares.items():
                future = futures.get(worker)
                outcomes = future and self._await(future, roster, worker, parts, deadline)
                if outcomes:
                    done += zip(parts, outcomes, strict=True)
                else:
                    pending += parts
            if pending:
                time.sleep(_POLL_SECONDS)
        absence = self._absence(self.keeper.roster)
        return done + [(part, f"shard {part.shard.file.name} {absence}") for part in pending]

    def _await(
        self, future: Any, roster: Roster, worker: str, parts: list[Part], deadline: float
    ) -> list[Outcome] | None:
        """None if the worker or the scheduler went away, or time ran out."""
        finished = threading.Event()
        try:
            future.add_done_callback(lambda _: finished.set())
            while not finished.wait(_POLL_SECONDS):
                latest = self.keeper.roster
                is_lost = latest.client is not roster.client or worker not in latest.workers
                if is_lost or time.monotonic() >= deadline:
                    return None
            # An answer that is ready still counts after another worker has used up the time.
            return future.result(timeout=max(deadline - time.monotonic(), 10 * _POLL_SECONDS))
        except Exception as error:  # Whatever a worker raises must not stop the matcher.
            if future.status != "error":
                return None
            return [failure(part.shard.row.facts, error) for part in parts]
        finally:
            future.release()

    def _absence(self, roster: Roster) -> str:
        if roster.client is None:
            return f"has no worker: the scheduler at {self._settings.scheduler} doesn't answer"
        return "got no answer from its worker in time" if roster.workers else "has no worker"
