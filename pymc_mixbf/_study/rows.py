"""The first rows of a data set, whatever holds them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from pymc_mixbf._run.arguments import whole


def checked_sizes(name: str, sizes: Any) -> list[int]:
    """In increasing order."""
    listed = [
        whole(f"each of `{name}`", n, 1)
        for n in (sizes if isinstance(sizes, Iterable) else [sizes])
    ]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"`{name}` must hold at least one number, and none twice.")
    return sorted(listed)


def _parts(data: Any) -> list[Any] | None:
    """Of a mapping, a tuple, or a list of arrays. Any other list is one of rows."""
    if isinstance(data, Mapping):
        return list(data.values())
    is_of_arrays = isinstance(data, list) and any(getattr(x, "shape", ()) for x in data[:1])
    return (
        list(data)
        if is_of_arrays or (isinstance(data, tuple) and not all(map(np.isscalar, data)))
        else None
    )


def _has_rows(data: Any) -> bool:
    return isinstance(data, list | tuple | range) or bool(getattr(data, "shape", ()))


def _lengths(data: Any) -> Iterator[int]:
    if (parts := _parts(data)) is not None:
        for part in parts:
            yield from _lengths(part)
    elif _has_rows(data):
        yield len(data)


def row_count(data: Any) -> int:
    """That of its longest array."""
    if not (count := max(_lengths(data), default=0)):
        raise TypeError(
            "The data must have rows: an array, a data frame, or a mapping or tuple of them, and "
            f"not empty. They are a {type(data).__name__}. For other data, cut them yourself and "
            "use compare_many."
        )
    return count


def first_rows(data: Any, kept: Callable[[int], int]) -> Any:
    """Each array is cut to `kept` of its length. Single values are passed on."""
    row_count(data)
    return _cut(data, kept)


def _cut(data: Any, kept: Callable[[int], int]) -> Any:
    if (parts := _parts(data)) is None:
        return getattr(data, "iloc", data)[: kept(len(data))] if _has_rows(data) else data
    parts = [_cut(part, kept) for part in parts]
    if isinstance(data, Mapping):
        return dict(zip(data, parts, strict=True))
    return getattr(data, "_make", type(data))(parts)
