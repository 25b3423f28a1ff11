"""How the kernels that only other kernels call are compiled.

They get no entry from Python, whose unpacking of the tables would take longer to compile than they
do. Their code is cached as part of their callers'.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _inner(function: F, **hints: bool) -> F:
    """The hints only save time, so those that this version of Numba does not know are left out."""
    hints |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    options = None
    with suppress(AttributeError):
        options = numba.njit(function).targetdescr.options
    known = {name: value for name, value in hints.items() if hasattr(options, name)}
    return cast(F, numba.njit(error_model="numpy", **known)(function))


def inner_kernel(function: F) -> F:
    return _inner(function, _nrt=True)


def loop_kernel(function: F) -> F:
    """For one that makes no array. Not counting references to arrays makes it much faster."""
    return _inner(function, _nrt=False)


def inline_kernel(function: F) -> F:
    """A small `loop_kernel`, which is pasted into its callers."""
    return _inner(function, _nrt=False, forceinline=True)
