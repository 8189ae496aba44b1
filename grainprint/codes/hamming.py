"""Hamming distances between packed bit strings."""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from grainprint.jit import intrinsic, kernel

Words = NDArray[np.uint64]

_GROUP = 4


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
def popcount(typing_context: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), emit


@kernel
def _distances(
    rows: Words, start: int, queries: Words, members: NDArray[np.int64], out: NDArray[np.int64]
) -> None:
    """Four queries share each read of an entry. A lone query reads four entries at once instead,
    since one stream from memory leaves most of a core's bandwidth unused."""
    count, stop = len(queries), start + queries.shape[1]
    grouped, last = count - count % _GROUP, members.size - 1
    for first in range(0, members.size, _GROUP):
        # Past the last member, it stands in for the missing ones.
        i, j, k, m = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        a, b = rows[members[i], start:stop], rows[members[j], start:stop]
        c, d = rows[members[k], start:stop], rows[members[m], start:stop]
        for query in range(grouped, count):
            found = _to_four(queries[query], a, b, c, d)
            out[query, i], out[query, j], out[query, k], out[query, m] = found
        for index in range(first, m + 1):
            row = rows[members[index], start:stop]
            for q in range(0, grouped, _GROUP):
                found = _to_four(row, queries[q], queries[q + 1], queries[q + 2], queries[q + 3])
                out[q, index], out[q + 1, index], out[q + 2, index], out[q + 3, index] = found


@kernel
def _to_four(one: Words, a: Words, b: Words, c: Words, d: Words) -> tuple[int, int, int, int]:
    to_a = to_b = to_c = to_d = 0
    for at in range(one.size):
        word = one[at]
        to_a, to_b = to_a + popcount(word ^ a[at]), to_b + popcount(word ^ b[at])
        to_c, to_d = to_c + popcount(word ^ c[at]), to_d + popcount(word ^ d[at])
    return to_a, to_b, to_c, to_d
