"""Whether rescoring only the survivors costs a verdict that the exhaustive scan would give."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from grainprint.codes import load_code
from grainprint.codes.base import Code, Evidence, Standings
from grainprint.server.search import EmbeddedSearcher
from grainprint.server.store import Dictionary
from grainprint.tools.bench.measure import Figure
from grainprint.tools.bench.search.cast import Cast, build
from grainprint.tools.bench.search.session import Session, median_ms, misnamed, named


def measure(scratch: Path, cast: Cast, count: int) -> Iterator[Figure]:
    build(scratch, cast, count, "adaptive")
    passes = []
    for loader in (load_code, _load_exhaustive):
        with Session(Dictionary(scratch, loader=loader), EmbeddedSearcher(1), cast) as session:
            passes.append([session.ask_all() for _ in range(2)])
    (pruned, _), (exhaustive, _) = passes
    lost = sum(
        ours.outcome != theirs.outcome and theirs.verdict != "inconclusive"
        for ours, theirs in zip(pruned, exhaustive, strict=True)
    )
    note = f"{len(cast.photos)} photos, {count:,} cameras of each size; {cast.note}"
    yield Figure("verdicts lost to pruning", lost, "photos", note=note)
    for name, unit, ours, theirs in [
        ("photos named with pruning", "photos", named(pruned), named(exhaustive)),
        ("false matches with pruning", "photos", misnamed(pruned), misnamed(exhaustive)),
        ("all rounds with pruning", "ms", median_ms(passes[0]), median_ms(passes[1])),
    ]:
        yield Figure(name, ours, unit, "exhaustive", theirs, note)


def _load_exhaustive(kind: str, name: str | None, seed: int, bits: int | None) -> Code[Any, Any]:
    """The same code, except that every candidate survives every round."""
    code = load_code(kind, name, seed, bits)
    weigh = code.weigh

    def weigh_without_pruning(probe: Any, standings: Standings) -> Evidence:
        evidence = weigh(probe, standings)
        return replace(evidence, survives=np.ones_like(evidence.survives))

    code.weigh = weigh_without_pruning  # type: ignore[method-assign]
    return code
