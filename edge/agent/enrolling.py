"""Enrolling from the agent's own source, and remembering the settings that were in force."""

import json
import time
from collections.abc import Iterator
from pathlib import Path

from grainprint.edge.sources.base import Capture, Source

SETTINGS_FILE = "enrolled.json"
_FORMAT_VERSION = 1
_LIVE_INTERVAL = 1.0
"""Time to point the camera somewhere else."""
_IDLE_SECONDS = 0.05


def enrolment_captures(source: Source, count: int) -> Iterator[Capture]:
    """Up to `count` frames of an open source; fewer if it is a file or folder that runs out."""
    source.interval = min(source.interval, _LIVE_INTERVAL) if source.live else 0
    done: set[bytes] = set()
    while len(done) < count and source.has_waiting(done):
        if capture := source.take(done):
            done.add(capture.id)
            yield capture
        else:
            time.sleep(_IDLE_SECONDS)


def remember_settings(state_dir: Path, name: str, settings: dict[str, str]) -> None:
    if not settings:
        return
    state_dir.mkdir(parents=True, exist_ok=True)
    # Replaced, not rewritten: the earlier one may belong to another user.
    draft = state_dir / f"{SETTINGS_FILE}.new"
    draft.write_text(json.dumps({"version": _FORMAT_VERSION, "name": name, "settings": settings}))
    draft.replace(state_dir / SETTINGS_FILE)


def changed_settings(state_dir: Path, settings: dict[str, str]) -> str:
    """How the source now differs from its enrolment, in words; empty if it doesn't."""
    path = state_dir / SETTINGS_FILE
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] > _FORMAT_VERSION:
            return f"{path} is from a newer grainprint, so the camera's settings can't be checked"
        changes = [
            f"{key} was {value} and is {settings.get(key, 'absent')}"
            for key, value in stored["settings"].items()
            if settings.get(key) != value
        ]
        name = stored["name"]
    except FileNotFoundError:
        return ""
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return f"{path} is unreadable or damaged, so the camera's settings can't be checked"
    if not changes:
        return ""
    return (
        f"the camera differs from when {name} was enrolled: {'; '.join(changes)}. "
        "Its frames may not match: set it back, or enrol it again"
    )
