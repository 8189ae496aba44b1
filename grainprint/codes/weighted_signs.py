"""Weighted Hamming distances between packed signs, for the codes of faces and known images."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from grainprint.codes.base import Block
from grainprint.codes.hamming import popcount
from grainprint.errors import ProtocolError
from grainprint.jit import kernel

WORD_BITS = 64
WORD_BYTES = 8
_STEPS = 1 << 14


def pack_planes(
    signs: NDArray[np.bool_], counted: NDArray[np.bool_], strong: NDArray[np.bool_]
) -> NDArray[np.uint64]:
    """(3, words), in the bit order of `np.packbits`. Each plane fills whole words."""
    return np.packbits([signs, counted, strong], axis=1).view(np.uint64)


def checked_members(block: Block, members: NDArray[np.int64] | None) -> NDArray[np.int64]:
    if members is None:
        return np.arange(block.width, dtype=np.int64)
    if members.size and not (members.min() >= 0 and members.max() < block.width):
        raise ProtocolError(f"an entry outside the block's {block.width} was asked for")
    return members


def disagreement(
    planes: NDArray[np.uint64],
    bonus: int,
    rows: NDArray[np.uint8],
    first_word: int,
    members: NDArray[np.int64],
) -> NDArray[np.float32]:
    """The weight of the signs that differ: 1 for a counted one, and `bonus` more if strong.

    The planes lie over each member's row from `first_word`. `members` must be checked.
    """
    words = rows.view(np.uint64)
    if not 0 <= first_word <= words.shape[1] - planes.shape[1]:
        raise ProtocolError("the query has more signs than the entries")
    return _disagreement(planes, bonus, words, first_word, members)


def cosine_estimator(
    group: int, strong: float, bonus: int
) -> Callable[[NDArray[np.float32]], NDArray[np.float32]]:
    """A function from the share of a query's weight that disagrees to the cosine behind it.

    The query sends the largest of each `group` projections, as strong if it exceeds `strong`
    deviations. Each flips with the chance in equation 13 of Voloshynovskiy and others. NaN stays.
    """
    sizes = np.linspace(0.0025, 6, 1200)
    weights = np.exp(-(sizes**2) / 2) * (2 * ndtr(sizes) - 1) ** (group - 1)
    weights *= 1 + bonus * (sizes > strong)
    angles = np.linspace(1e-3, np.pi - 1e-3, 257)
    shares = ndtr(-np.outer(1 / np.tan(angles), sizes)) @ weights / weights.sum()
    table = np.interp(np.arange(_STEPS + 1) / _STEPS, shares, np.cos(angles)).astype(np.float32)

    def estimate(share: NDArray[np.float32]) -> NDArray[np.float32]:
        # A look-up is several times faster than interpolating for a large gallery.
        steps = np.fmin(share * np.float32(_STEPS) + np.float32(0.5), _STEPS).astype(np.intp)
        return table.take(steps, mode="clip") + 0 * share

    return estimate


@kernel
def _disagreement(
    planes: NDArray[np.uint64],
    bonus: int,
    words: NDArray[np.uint64],
    first_word: int,
    members: NDArray[np.int64],
) -> NDArray[np.float32]:
    signs, counted, strong = planes[0], planes[1], planes[2]
    out = np.empty(members.size, np.float32)
    for index in range(members.size):
        row = words[members[index], first_word:]
        plain = extra = 0
        for at in range(signs.size):
            differ = row[at] ^ signs[at]
            plain += popcount(differ & counted[at])
            extra += popcount(differ & strong[at])
        out[index] = plain + bonus * extra
    return out
