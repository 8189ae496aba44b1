"""Hamming distances between packed bit strings."""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from grainprint.jit import intrinsic, kernel

Words = NDArray[np.uint64]

_GROUP = 4
"""Queries compared in one pass over an entry's words."""


def distances(
    rows: Words, start: int, queries: Words, members: NDArray[np.int64]
) -> NDArray[np.int64]:
    """From each query to the same stretch, at word `start`, of each member: (queries, members)."""
    if not 0 <= start <= rows.shape[1] - queries.shape[1]:
        raise ValueError(f"words {start} to {start + queries.shape[1]} lie outside the entries")
    if members.size and not 0 <= members.min() <= members.max() < len(rows):
        raise ValueError(f"members: expected positions below {len(rows)}")
    rows = rows.view()
    rows.flags.writeable = False  # One compiled variant serves mapped and plain arrays.
    out = np.zeros((len(queries), members.size), np.int64)
    _distances(rows, start, np.array(queries, order="C"), members, out)
    return out


@intrinsic
def _popcount(typing_context: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), emit


@kernel
def _distances(
    rows: Words, start: int, queries: Words, members: NDArray[np.int64], out: NDArray[np.int64]
) -> None:
    count, length = queries.shape
    for index in range(members.size):
        row = rows[members[index], start : start + length]
        for first in range(0, count - _GROUP + 1, _GROUP):
            a, b, c, d = queries[first], queries[first + 1], queries[first + 2], queries[first + 3]
            to_a = to_b = to_c = to_d = 0
            for at in range(length):
                word = row[at]
                to_a, to_b = to_a + _popcount(word ^ a[at]), to_b + _popcount(word ^ b[at])
                to_c, to_d = to_c + _popcount(word ^ c[at]), to_d + _popcount(word ^ d[at])
            out[first, index], out[first + 1, index] = to_a, to_b
            out[first + 2, index], out[first + 3, index] = to_c, to_d
        for single in range(count - count % _GROUP, count):
            query, distance = queries[single], 0
            for at in range(length):
                distance += _popcount(row[at] ^ query[at])
            out[single, index] = distance
