"""What enrolling and removing do to the records: merging, and keeping kinship mutual."""

import math
import time
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from grainprint.codes.base import Code, Entry
from grainprint.errors import ParameterError
from grainprint.frame import describe_geometry
from grainprint.server.store.change import Change
from grainprint.server.store.drafts import write_single
from grainprint.server.store.records import DamageError, Record, best_quality
from grainprint.server.store.snapshot import Located

MAX_RELATIVES = 8
"""Measured per enrolment: each costs a read of the relative's entry."""
_FLOAT32_LIMIT = 3.4e38


def new_record(code: Code[Any, Any], name: str, entry: Entry, frames: int, quality: str) -> Record:
    """Check an entry, and describe it."""
    if not name or name.encode(errors="replace").decode() != name:
        raise ParameterError(f"name: expected some valid Unicode text, got {name!r}")
    size = code.entry_size(entry.geometry)
    if len(entry.code) != size:
        raise ParameterError(
            f"{name!r}: an entry of {describe_geometry(entry.geometry)} takes {size} bytes, "
            f"got {len(entry.code)}"
        )
    traits = tuple(map(float, entry.traits))
    if len(traits) != code.trait_count or not all(abs(trait) < _FLOAT32_LIMIT for trait in traits):
        raise ParameterError(f"{name!r}: expected {code.trait_count} finite traits, got {traits}")
    if not 0 <= frames < 2**31:
        raise ParameterError(f"{name!r}: expected a count of frames, got {frames}")
    return Record(name, int(frames), quality, time.time(), traits, {}, zlib.crc32(entry.code))


def enrol(
    change: Change, code: Code[Any, Any], entry: Entry, record: Record, relatives: Sequence[str]
) -> None:
    """Store one entry, merged with what the name has in that geometry if the code can."""
    name = record.name
    enrolled = [
        located
        for located in change.snapshot.find(name)
        if located.shard.geometry == entry.geometry and change.current(located)
    ]
    if enrolled:
        try:
            merged = code.merge(enrolled[-1].entry(), entry)
        except DamageError as error:
            raise DamageError(f"{error}; replace or remove {name!r} instead") from error
        if merged is not None:
            earlier = enrolled[-1].record
            quality = best_quality(earlier.quality, record.quality)
            entry = merged
            record = new_record(code, name, merged, earlier.frames + record.frames, quality)
            withdraw(change, enrolled[-1:])
            relatives = [*relatives, *closest_kin(enrolled[-1:])]
    kin = _measure_kinship(change, code, name, entry, relatives)
    draft = write_single(change.shard_folder, entry.geometry, entry.code)
    change.adopt(draft, [record._replace(kin=kin)], written=1)


def closest_kin(entries: Iterable[Located]) -> list[str]:
    kin = sorted((-value, name) for _, record in entries for name, value in record.kin.items())
    return [name for _, name in kin[:MAX_RELATIVES]]


def withdraw(change: Change, entries: Iterable[Located]) -> None:
    """Drop entries, and lower the kinship of their relatives."""
    for located in entries:
        shard, record = located
        change.drop(located)
        # A damaged row no longer says who its relatives are.
        relatives = record.kin if record.intact else _claimants(change, record.name)
        siblings = [
            sibling
            for other in change.snapshot.find(record.name)
            if other.shard.geometry == shard.geometry and (sibling := change.current(other))
        ]
        for relative in relatives:
            left = max((sibling.kin.get(relative, 0.0) for sibling in siblings), default=0.0)
            for other in change.snapshot.find(relative):
                known = change.current(other)
                if known and record.name in known.kin and other.shard.geometry == shard.geometry:
                    kin = {**known.kin, record.name: min(left, known.kin[record.name])}
                    kin = {name: value for name, value in kin.items() if value > 0}
                    change.update(other.shard, known._replace(kin=kin))


def _claimants(change: Change, name: str) -> set[str]:
    shards = change.snapshot.shards.values()
    return {record.name for shard in shards for record in shard.records if name in record.kin}


def _measure_kinship(
    change: Change, code: Code[Any, Any], name: str, entry: Entry, relatives: Sequence[str]
) -> dict[str, float]:
    kin: dict[str, float] = {}
    for relative in dict.fromkeys(relatives):
        for other in change.snapshot.find(relative) if relative != name else ():
            known = change.current(other)
            if known is None or other.shard.geometry != entry.geometry:
                continue
            # A damaged relative is no reason to refuse this enrolment.
            with suppress(DamageError):
                value = float(code.kinship(entry, other.entry()))
                if math.isfinite(value) and value > 0:
                    kin[relative] = max(value, kin.get(relative, 0.0))
                    mutual = {**known.kin, name: max(value, known.kin.get(name, 0.0))}
                    change.update(other.shard, known._replace(kin=mutual))
    return kin
