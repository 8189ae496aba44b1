"""The dictionary: a SQLite catalogue and immutable shard files. See docs/dictionary.md."""

from grainprint.server.store.dictionary import Dictionary
from grainprint.server.store.records import (
    Listing,
    NameTakenError,
    Profile,
    ProfileError,
    UnknownNameError,
)
from grainprint.server.store.snapshot import Gallery, Snapshot

__all__ = [
    "Dictionary",
    "Gallery",
    "Listing",
    "NameTakenError",
    "Profile",
    "ProfileError",
    "Snapshot",
    "UnknownNameError",
]
