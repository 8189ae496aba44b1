"""Importing optional dependencies."""

from importlib import import_module
from typing import Any

from grainprint.errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra brings it. `purpose` reads like "reading HEIC"."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the '{extra}' extra ({error}); in grainprint's source folder, run: "
            f'pip install ".[{extra}]"'
        ) from error
