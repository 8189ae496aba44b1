"""One place where whatever a decoder raises becomes a message that names the file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from grainprint.errors import GrainprintError, InputError, MissingExtraError
from grainprint.frame import MAX_PIXELS


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Raise every failure inside as InputError or MissingExtraError, led by `path` once."""
    prefix = f"{os.fspath(path)}: "
    try:
        yield
    except GrainprintError as error:
        kind = MissingExtraError if isinstance(error, MissingExtraError) else InputError
        raise kind(prefix + str(error).removeprefix(prefix)) from error
    except MemoryError as error:
        raise InputError(f"{prefix}too large for the memory available") from error
    except Exception as error:
        # Decoders report damage with any exception type, and one bad file must not end a batch.
        if type(error).__module__ == "builtins" and getattr(error, "errno", None):
            raise InputError(f"{prefix}{getattr(error, 'strerror', error)}") from error
        detail = " ".join(str(getattr(error, "strerror", None) or error).split())
        raise InputError(
            f"{prefix}damaged or cut off ({detail[:200] or type(error).__name__})"
        ) from error


def check_size(width: int, height: int) -> None:
    """Refuse from the header's word alone, before any memory is taken."""
    if width * height > MAX_PIXELS:
        raise InputError(
            f"{width}x{height} is {width * height / 1e6:.0f} Mpx, "
            f"over the limit of {MAX_PIXELS // 10**6} Mpx"
        )
