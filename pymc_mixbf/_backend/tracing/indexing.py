"""Batched forms of PyTensor's indexing operations, as gathers and scatters on flat arrays."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pymc_mixbf._backend.shapes import index_of
from pymc_mixbf._backend.tracing.elementwise import Kernel
from pymc_mixbf._backend.tracing.traced import Traced, VariableShape, full_batch

_strict = ContextVar("strict", default=False)


@contextmanager
def strict_indexing() -> Iterator[None]:
    """Raise IndexError for an index out of range.

    Otherwise it is clipped, so that a point with no prior mass does not stop the rest of a batch.
    """
    token = _strict.set(True)
    try:
        yield
    finally:
        _strict.reset(token)


def is_strict() -> bool:
    return _strict.get()


def _positions(op: Any, shape: tuple[int, ...], indices: Sequence[Traced]) -> Kernel:
    """A function from the index inputs to the flat positions that they select, batch first."""
    grid = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    if all(i.fixed for i in indices):
        positions = np.asarray(grid[index_of(op, [i.value for i in indices])])[None]
        return lambda *_: positions

    parts = index_of(op, indices)
    parts = tuple(p.value if isinstance(p, Traced) and not p.is_array else p for p in parts)
    ends = [e for p in parts if isinstance(p, slice) for e in (p.start, p.stop, p.step)]
    arrays = [axis for axis, p in enumerate(parts) if isinstance(p, Traced)]
    if any(isinstance(e, Traced) and not e.fixed for e in ends) or any(
        parts[axis].example.dtype == bool for axis in arrays
    ):
        raise VariableShape
    ndim = max(len(parts[axis].shape) for axis in arrays)
    batch_axis = arrays[0] if arrays[-1] - arrays[0] == len(arrays) - 1 else 0

    def positions_of(*values: Any) -> Any:
        arguments = [
            i.value if i.fixed else v.reshape(len(v), *[1] * (ndim - len(i.shape)), *i.shape)
            for i, v in zip(indices, values, strict=True)
        ]
        index = list(index_of(op, arguments))
        for axis in arrays:
            length = shape[sum(p is not None for p in parts[:axis])]
            clipped = np.clip(index[axis], -length, length - 1)
            if is_strict() and (clipped != index[axis]).any():
                stray = index[axis][clipped != index[axis]][0]
                raise IndexError(f"index {stray} is out of range for an axis of length {length}")
            index[axis] = clipped
        return np.moveaxis(grid[tuple(index)], batch_axis, 0)

    return positions_of


def _slices(op: Any, indices: Sequence[Traced]) -> tuple[Any, ...] | None:
    """The index of a batch, if it selects a view: it is fixed, and has no array."""
    if not all(i.fixed and np.ndim(i.value) == 0 for i in indices):
        return None
    index = index_of(op, [i.value.item() if i.is_array else i.value for i in indices])
    return None if any(isinstance(part, bool) for part in index) else (slice(None), *index)


def gather(op: Any, x: Traced, *indices: Traced) -> Kernel:
    if (view := _slices(op, indices)) is not None:
        return lambda x, *_: x[view]
    positions_of = _positions(op, x.shape, indices)

    def kernel(x: Any, *values: Any) -> Any:
        flat, positions = x.reshape(len(x), -1), positions_of(*values)
        if len(positions) == 1:
            return flat.take(positions[0], axis=1)
        chosen = np.take_along_axis(flat, positions.reshape(len(positions), -1), axis=1)
        return chosen.reshape(positions.shape)

    return kernel


def _into_view(
    view: tuple[Any, ...], shape: tuple[int, ...], replaces: bool, x: Any, y: Any, *_: Any
) -> Any:
    y = y.reshape(len(y), *shape)
    order: Any = "F" if y.ndim > 1 and y.strides[0] < y.strides[-1] else "C"
    out = np.array(full_batch(x, max(len(x), len(y))), order=order)
    if replaces:
        out[view] = y
    else:
        out[view] += y
    return out


def scatter(op: Any, x: Traced, y: Traced, *indices: Traced) -> Kernel | None:
    if getattr(op, "ignore_duplicates", False) and not op.set_instead_of_inc:
        return None
    positions_of = _positions(op, x.shape, indices)
    example = positions_of(*[i.example for i in indices])[0]
    fixed, flat = all(i.fixed for i in indices), example.ravel()
    y_shape = (*[1] * (example.ndim - len(y.shape)), *y.shape)
    if (view := _slices(op, indices)) is not None:
        return partial(_into_view, view, y_shape, op.set_instead_of_inc)
    summer = None
    if fixed and not op.set_instead_of_inc and len(np.unique(flat)) < len(flat):
        entries = np.ones(len(flat)), (flat, np.arange(len(flat)))
        summer = sparse.csr_array(entries, shape=(x.example.size, len(flat)))

    def kernel(x: Any, y: Any, *values: Any) -> Any:
        positions = positions_of(*values)
        size = max(len(x), len(y), len(positions))
        out = np.array(full_batch(x, size), order="C").reshape(size, -1)
        y = y.reshape(len(y), *y_shape)
        if y_shape != example.shape:
            y = np.broadcast_to(y, (len(y), *example.shape))
        y = y.reshape(len(y), -1)
        rows = np.arange(size)[:, None]
        where: Any = (slice(None), flat) if fixed else (rows, positions.reshape(len(positions), -1))
        if op.set_instead_of_inc:
            out[where] = y
        elif summer is not None:
            out += (summer @ y.T).T.astype(out.dtype, copy=False)
        elif fixed:
            out[where] += y
        else:
            np.add.at(out, where, y)
        return out.reshape(size, *x.shape[1:])

    return kernel
