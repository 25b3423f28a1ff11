"""How the kernels that only other kernels call are compiled.

They get no entry from Python, whose unpacking of the tables would take longer to compile than they
do. Their code is cached as part of their callers', and Numba looks only at the caller's own file:
after editing one, delete this folder's __pycache__.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_INNER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def inner_kernel(function: F) -> F:
    return cast(F, numba.njit(**_INNER, _nrt=True)(function))


def loop_kernel(function: F) -> F:
    """For one that makes no array. Not counting references to arrays makes it much faster."""
    return cast(F, numba.njit(**_INNER, _nrt=False)(function))


def inline_kernel(function: F) -> F:
    """A small `loop_kernel`, which is pasted into its callers."""
    return cast(F, numba.njit(**_INNER, _nrt=False, forceinline=True)(function))
