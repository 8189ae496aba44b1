"""Getting past a file that kills the process, which would otherwise do so at every restart."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from grainprint.errors import InputError

_MOST_DEATHS = 3
"""One death while decoding may be a power cut."""


@contextlib.contextmanager
def guarded(marker: Path | None, identifier: bytes) -> Iterator[None]:
    """Count an attempt in `marker`, where only a death inside the block leaves it standing."""
    if marker is None:
        yield
        return
    earlier = b""
    with contextlib.suppress(OSError):
        earlier = marker.read_bytes()
    deaths = earlier.count(identifier)
    if deaths >= _MOST_DEATHS:
        raise InputError(
            f"the agent died {deaths} times reading it; is it too large for the memory?"
        )
    with contextlib.suppress(OSError):
        marker.write_bytes(earlier + identifier)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            marker.write_bytes(earlier.replace(identifier, b"")[-4096:])
