"""How the kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_COMMON = {"nogil": True, "error_model": "numpy"}
# Sums may be reordered, so that loops use vector instructions. Infinities keep their meaning.
_REORDERED = {"reassoc", "contract", "nsz", "arcp"}


def _compile(function: F, **options: Any) -> F:
    try:
        return cast(F, numba.njit(cache=True, **_COMMON, **options)(function))
    except RuntimeError:  # no folder for the cache can be written
        return cast(F, numba.njit(**_COMMON, **options)(function))


def kernel(function: F) -> F:
    """Compiled on first use, cached on disk, and run without the GIL."""
    return _compile(function)


def vector_kernel(function: F) -> F:
    """A `kernel` whose loop is a plain sum or product."""
    return _compile(function, fastmath=_REORDERED)
