"""The position-major block: for each coefficient, the 2-bit values of all cameras side by side.

Camera c's value for position p is number `p × width + c` of the block, four to a byte from the low
bits up. A query then reads one short row for each pick, and nothing else.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from grainprint.codes.adaptive.picks import BUNDLE, Bytes, Integers, Picks
from grainprint.codes.adaptive.slots import SLOT_SIZE
from grainprint.jit import intrinsic, kernel

_SPARSE = 48
"""Fewer survivors than one in this many are cheaper to look up than to scan."""
_BUNDLES_PER_COUNT = 10
"""Their values, at most 3 each, still fit a byte."""
_STRIP = 256
"""Bytes of each entry that are transposed at a time, to stay in cache."""


def scan(data: Bytes, width: int, picks: Picks, members: Integers | None) -> NDArray[np.float32]:
    """Σ weight × sign × level for each member, upright and upside down: (2, members)."""
    if picks.slots.max() >= data.size * 4 // (width * SLOT_SIZE):
        raise ValueError("the picks belong to a larger geometry than the block")
    if members is not None and members.size and not 0 <= members.min() <= members.max() < width:
        raise ValueError(f"members: expected positions below {width}")
    data = data.view()
    data.flags.writeable = False  # One compiled variant serves mapped and plain arrays.
    if width % 2 or (members is not None and members.size * _SPARSE < width):
        chosen = np.arange(width) if members is None else members
        totals = np.zeros((2, chosen.size), np.float32)
        _look_up(data, width, *picks, chosen, totals)
        return totals
    totals = np.zeros((2, width), np.float32)
    _scan_rows(data.reshape(-1, width // 2), *picks, totals)
    return totals if members is None else totals[:, members]


def arrange(entries: Bytes, out: Bytes) -> None:
    if len(entries) == 1:
        out[:] = entries[0]
    elif len(entries) % 4 or out.size != entries.size:
        raise ValueError(f"expected a multiple of 4 entries that fill `out`, got {entries.shape}")
    else:
        _arrange(np.asarray(entries), np.asarray(out).reshape(-1, len(entries) // 4))


def extract(data: Bytes, width: int, members: Integers, out: Bytes) -> None:
    if (
        out.shape != (members.size, data.size // width)
        or ((members < 0) | (members >= width)).any()
    ):
        raise ValueError(f"expected members below {width}, and a row of `out` for each")
    _extract(np.asarray(data), width, members, np.asarray(out))


@intrinsic
def _prefetch(typing_context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, word = cgutils.voidptr_t, ir.IntType(32)
        declared = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], declared)
        # A read, to be kept in every cache level, of data.
        builder.call(function, [builder.inttoptr(arguments[0], pointer), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(types.int64), emit


@kernel
def _scan_rows(
    rows: Bytes,
    coefficients: NDArray[np.uint16],
    negative: NDArray[np.bool_],
    slots: Integers,
    weights: NDArray[np.float32],
    totals: NDArray[np.float32],
) -> None:
    """A row holds a coefficient of slot 2k for every camera, then of slot 2k+1."""
    width, length = totals.shape[1], rows.shape[1]
    counts = np.zeros(length, np.uint32)
    camera_counts = counts.view(np.uint8)
    start, pending = np.int64(rows.ctypes.data), 0
    for bundle in range(slots.size):
        if bundle + 2 < slots.size:
            for pick in range(BUNDLE):
                row = slots[bundle + 2] // 2 * SLOT_SIZE + coefficients[bundle + 2, pick]
                for line in range(0, min(length, 1024), 64):
                    _prefetch(start + row * length + line)
        pair = rows[slots[bundle] // 2 * SLOT_SIZE :]
        _count_bundle(pair, coefficients[bundle], negative[bundle], counts)
        pending += 1
        following = min(bundle + 1, slots.size - 1)
        alike = (
            weights[following] == weights[bundle] and (slots[following] ^ slots[bundle]) & 1 == 0
        )
        if following == bundle or not alike or pending == _BUNDLES_PER_COUNT:
            gain, middle = np.float32(2) * weights[bundle], np.float32(1.5 * BUNDLE * pending)
            for side in range(2):
                total, counted = totals[side ^ (slots[bundle] & 1)], camera_counts[side * width :]
                for camera in range(width):
                    total[camera] += gain * (np.float32(counted[camera]) - middle)
            counts[:] = 0
            pending = 0


@kernel
def _count_bundle(
    rows: Bytes, at: NDArray[np.uint16], negative: NDArray[np.bool_], counts: NDArray[np.uint32]
) -> None:
    """Add eight rows' values, a byte per camera. Inverting a value's bits negates its level."""
    r0, r1, r2, r3 = rows[at[0]], rows[at[1]], rows[at[2]], rows[at[3]]
    r4, r5, r6, r7 = rows[at[4]], rows[at[5]], rows[at[6]], rows[at[7]]
    m0, m1, m2, m3 = 255 * negative[0], 255 * negative[1], 255 * negative[2], 255 * negative[3]
    m4, m5, m6, m7 = 255 * negative[4], 255 * negative[5], 255 * negative[6], 255 * negative[7]
    for x in range(counts.size):
        first = _sum_four(r0[x] ^ m0, r1[x] ^ m1, r2[x] ^ m2, r3[x] ^ m3)
        second = _sum_four(r4[x] ^ m4, r5[x] ^ m5, r6[x] ^ m6, r7[x] ^ m7)
        counts[x] += np.uint32(first + second)


@kernel
def _sum_four(a: int, b: int, c: int, d: int) -> np.uint32:
    """Sums the four 2-bit fields in nibbles, then spreads them over a word's bytes."""
    even = np.uint8((a & 0x33) + (b & 0x33) + (c & 0x33) + (d & 0x33))
    odd = np.uint8((a >> 2 & 0x33) + (b >> 2 & 0x33) + (c >> 2 & 0x33) + (d >> 2 & 0x33))
    both = np.uint32(np.uint32(even) | np.uint32(odd) << 8)
    return np.uint32((both & 0x0F0F) | (both & 0xF0F0) << 12)


@kernel
def _look_up(
    data: Bytes,
    width: int,
    coefficients: NDArray[np.uint16],
    negative: NDArray[np.bool_],
    slots: Integers,
    weights: NDArray[np.float32],
    members: Integers,
    totals: NDArray[np.float32],
) -> None:
    for bundle in range(slots.size):
        pair, side = slots[bundle] // 2, slots[bundle] % 2
        for turn in range(2):
            for index in range(members.size):
                count = 0
                for pick in range(BUNDLE):
                    position = 2 * (pair * SLOT_SIZE + coefficients[bundle, pick]) + (side ^ turn)
                    at = position * width + members[index]
                    count += (data[at >> 2] >> 2 * (at & 3) & 3) ^ 3 * negative[bundle, pick]
                totals[turn, index] += weights[bundle] * np.float32(2 * count - 3 * BUNDLE)


@kernel
def _arrange(entries: Bytes, rows: Bytes) -> None:
    for begin in range(0, entries.shape[1], _STRIP):
        for column in range(rows.shape[1]):
            a, b = entries[4 * column], entries[4 * column + 1]
            c, d = entries[4 * column + 2], entries[4 * column + 3]
            for x in range(begin, min(begin + _STRIP, entries.shape[1])):
                # Transposes the 4×4 matrix of 2-bit values that the four bytes make.
                word = (
                    np.int64(a[x])
                    | np.int64(b[x]) << 8
                    | np.int64(c[x]) << 16
                    | np.int64(d[x]) << 24
                )
                swap = (word ^ word >> 6) & 0x00CC00CC
                word ^= swap | swap << 6
                swap = (word ^ word >> 12) & 0x0000F0F0
                word ^= swap | swap << 12
                for field in range(4):
                    rows[4 * x + field, column] = word >> 8 * field & 255


@kernel
def _extract(data: Bytes, width: int, members: Integers, out: Bytes) -> None:
    for begin in range(0, out.shape[1], _STRIP):
        for index in range(members.size):
            for x in range(begin, min(begin + _STRIP, out.shape[1])):
                byte = 0
                for field in range(4):
                    at = (4 * x + field) * width + members[index]
                    byte |= (data[at >> 2] >> 2 * (at & 3) & 3) << 2 * field
                out[index, x] = byte
