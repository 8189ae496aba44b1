"""The eight EXIF orientations, as views of an array."""

from typing import Any

from numpy.typing import NDArray

_INVERSE = {6: 8, 8: 6}


def as_shown(stored: NDArray[Any], orientation: int) -> NDArray[Any]:
    """Turn and mirror samples as the tag asks."""
    shown = stored.swapaxes(0, 1) if orientation >= 5 else stored
    if orientation in (2, 3, 6, 7):
        shown = shown[:, ::-1]
    return shown[::-1] if orientation in (3, 4, 7, 8) else shown


def as_stored(shown: NDArray[Any], orientation: int) -> NDArray[Any]:
    """Undo an orientation that a decoder applied unasked."""
    return as_shown(shown, _INVERSE.get(orientation, orientation))
