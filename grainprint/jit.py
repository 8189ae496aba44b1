"""The one way to declare a numba kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numba.extending

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first call: serial, without the GIL, bounds checks or reordered sums.

    Callers check shapes and indices. The cache misses edits to callees in other files, so a
    kernel calls only kernels of its own module.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # No writable cache folder: slower to start, but a read-only install still works.
        return cast(Function, numba.njit(**options)(function))


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """numba's `intrinsic`, typed as kernels call it: without the typing context."""
    return cast(Callable[..., Any], numba.extending.intrinsic(definition))
