"""Adding many entries at once, straight into full shards."""

from collections.abc import Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from grainprint.codes.base import Code, Entry
from grainprint.frame import Geometry
from grainprint.server.store.drafts import Draft, DraftWriter, capacity
from grainprint.server.store.enrolment import new_record
from grainprint.server.store.records import Record


def write_drafts(
    folder: Path, code: Code[Any, Any], entries: Iterable[tuple[str, Entry]]
) -> list[tuple[Draft, list[Record]]]:
    """The caller holds the merge lock. Only one entry's code is in memory at a time."""
    drafts = []
    filling: dict[Geometry, tuple[DraftWriter, list[Record]]] = {}
    with ExitStack() as stack:
        for name, entry in entries:
            record = new_record(code, name, entry, frames=1, quality="")
            if entry.geometry not in filling:
                writer = stack.enter_context(closing(DraftWriter(folder, code, entry.geometry)))
                filling[entry.geometry] = writer, []
            writer, records = filling[entry.geometry]
            writer.append(entry.code)
            records.append(record._replace(position=len(records)))
            if len(records) == capacity(len(entry.code)):
                drafts.append((writer.finish(), records))
                writer.close()
                del filling[entry.geometry]
        drafts += [(writer.finish(), records) for writer, records in filling.values()]
    return drafts
