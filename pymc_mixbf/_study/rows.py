"""The first rows of a data set, whatever holds them."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Integral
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
    """Of a mapping, a tuple, or a list of groups. Any other list is one of rows."""
    if isinstance(data, Mapping):
        return list(data.values())
    if isinstance(data, tuple):
        return None if all(map(np.isscalar, data)) else list(data)
    if not isinstance(data, list) or not data or not all(map(_has_rows, data)):
        return None
    is_table = len(data) > 2 and len(set(map(len, data))) == 1 and not hasattr(data[0], "shape")
    return None if is_table else data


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
            f"The data, a {type(data).__name__}, have no rows to cut. Give an array or a data "
            "frame with a row for each observation, or a mapping or tuple that holds some. For "
            "other data, cut them yourself and use compare_many."
        )
    return count


def first_rows(data: Any, kept: Callable[[int], int]) -> Any:
    """Each array is cut to `kept` of its length. Single values are passed on."""
    count = row_count(data)
    if any(isinstance(x, Integral) and x == count for x in _parts(data) or ()):
        warnings.warn(
            f"The data hold the number {count} beside {count} rows, and it stays {count} when they "
            "are cut. If it counts the rows, the earlier looks are wrong: use len() in the model.",
            stacklevel=1,
        )
    return _cut(data, kept)


def _cut(data: Any, kept: Callable[[int], int]) -> Any:
    if (parts := _parts(data)) is None:
        return getattr(data, "iloc", data)[: kept(len(data))] if _has_rows(data) else data
    parts = [_cut(part, kept) for part in parts]
    if isinstance(data, Mapping):
        return dict(zip(data, parts, strict=True))
    return getattr(data, "_make", type(data))(parts)
