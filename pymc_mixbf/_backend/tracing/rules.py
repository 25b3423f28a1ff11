"""Batched forms of PyTensor's operations.

A rule looks at an operation and its traced inputs, and returns a kernel: a function of arrays
that have one extra leading axis, of length one for a fixed input. It returns None to decline.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse, special

from pymc_mixbf._backend.tracing.elementwise import Kernel
from pymc_mixbf._backend.tracing.indexing import gather, scatter
from pymc_mixbf._backend.tracing.linalg import stack_kernel
from pymc_mixbf._backend.tracing.traced import Traced, VariableShape, full_batch

_REDUCERS = {
    "Add": np.add,
    "Mul": np.multiply,
    "AND": np.logical_and,
    "OR": np.logical_or,
    "Maximum": np.maximum,
    "Minimum": np.minimum,
    "ScalarMaximum": np.maximum,
    "ScalarMinimum": np.minimum,
}


def _fixed(*inputs: Traced) -> list[Any]:
    if not all(x.fixed for x in inputs):
        raise VariableShape
    return [x.value for x in inputs]


def _axes(axis: Any, x: Traced) -> tuple[int, ...]:
    ndim = len(x.shape)
    return tuple(int(a) % ndim + 1 for a in (range(ndim) if axis is None else np.atleast_1d(axis)))


def _common(arrays: tuple[Any, ...]) -> list[Any]:
    size = max(map(len, arrays))
    return [full_batch(a, size) for a in arrays]


def _dimshuffle(op: Any, x: Traced) -> Kernel:
    order = [0] + [a + 1 for a in (*op.shuffle, *op.drop)]
    shape = [1 if a == "x" else x.shape[a] for a in op.new_order]
    return lambda x: x.transpose(order).reshape(len(x), *shape)


def _reduce(op: Any, x: Traced) -> Kernel | None:
    axes, ufunc = _axes(op.axis, x), _REDUCERS.get(type(op.scalar_op).__name__)
    if ufunc is None:
        return None
    if len(axes) == 1 and 1 < x.shape[axes[0] - 1] <= 4 and x.example.dtype == float:
        # NumPy is slow to reduce a short axis.
        first, *others = [(*[slice(None)] * axes[0], i) for i in range(x.shape[axes[0] - 1])]

        def unrolled(x: Any) -> Any:
            total = x[first]
            for other in others:
                total = ufunc(total, x[other])
            return total

        return unrolled
    return lambda x: ufunc.reduce(x, axis=axes)


def _reshape(op: Any, x: Traced, shape: Traced) -> Kernel:
    new = x.example[0].reshape(*_fixed(shape)).shape
    return lambda x, _: x.reshape(len(x), *new)


def _alloc(op: Any, x: Traced, *shape: Traced) -> Kernel:
    new = [int(n) for n in _fixed(*shape)]
    padded = (*[1] * (len(new) - len(x.shape)), *x.shape)
    return lambda x, *_: np.broadcast_to(x.reshape(len(x), *padded), (len(x), *new))


def _join(op: Any, *inputs: Traced) -> Kernel:
    skip = 0 if hasattr(op, "axis") else 1
    (axis,) = _axes(_fixed(inputs[0])[0] if skip else op.axis, inputs[-1])
    return lambda *arrays: np.concatenate(_common(arrays[skip:]), axis=axis)


def _split(op: Any, x: Traced, *inputs: Traced) -> Kernel:
    *given, sizes = _fixed(*inputs)
    (axis,), cuts = _axes(given[0] if given else op.axis, x), np.cumsum(sizes)[:-1]
    return lambda x, *_: tuple(np.split(x, cuts, axis=axis))


def _cumulative(op: Any, x: Traced) -> Kernel:
    function = np.cumsum if op.mode == "add" else np.cumprod
    if op.axis is None:
        return lambda x: function(x.reshape(len(x), -1), axis=1)
    (axis,) = _axes(op.axis, x)
    return lambda x: function(x, axis=axis)


def _along(function: Kernel) -> Callable[..., Kernel]:
    def rule(op: Any, x: Traced) -> Kernel:
        axes = _axes(op.axis, x)
        return lambda x: function(x, axis=axes)

    return rule


def _softmax_grad(op: Any, dy: Traced, _: Traced) -> Kernel:
    axes = _axes(op.axis, dy)
    return lambda dy, p: p * (dy - (dy * p).sum(axis=axes, keepdims=True))


def _argmax(op: Any, x: Traced) -> Kernel | None:
    axes = _axes(op.axis, x)
    return (lambda x: x.argmax(axis=axes[0])) if len(axes) == 1 else None


def _check(op: Any, x: Traced, *_: Traced) -> Kernel:
    """A failed check of a distribution's parameters gives -inf, as in PyMC. Others give NaN."""
    failed = -np.inf if getattr(op, "can_be_replaced_by_ninf", False) else np.nan

    def kernel(value: Any, *conditions: Any) -> Any:
        for condition in conditions:
            if value.dtype.kind == "f" and not condition.all():
                value = np.where(condition.reshape(-1, *[1] * len(x.shape)), value, failed)
        return value

    return kernel


def _if_else(op: Any, _: Traced, *branches: Traced) -> Kernel:
    pairs = list(zip(branches[: op.n_outs], branches[op.n_outs :], strict=True))
    if any(a.shape != b.shape for a, b in pairs):
        raise VariableShape
    return lambda condition, *values: tuple(
        np.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b)
        for a, b in zip(values[: op.n_outs], values[op.n_outs :], strict=True)
    )


def _blockwise(op: Any, *_: Traced) -> Kernel | None:
    return stack_kernel(op.core_op, [len(signature) for signature in op.inputs_sig])


def _sparse_product(a: Traced, b: Traced) -> Kernel | None:
    """A fixed sparse matrix times a batch of vectors or matrices, or the reverse."""
    on_left = sparse.issparse(a.value)
    matrix, other = (a, b) if on_left else (b, a)
    if not (matrix.fixed and other.is_array):
        return None
    rows, axis = sparse.csr_array(matrix.value if on_left else matrix.value.T), 1 if on_left else -1

    def kernel(*values: Any) -> Any:
        x = np.moveaxis(values[on_left], axis, 0)
        return np.moveaxis((rows @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:]), 0, axis)

    return kernel


_RULES: dict[str, Callable[..., Kernel | None]] = {
    "DimShuffle": _dimshuffle,
    "CAReduce": _reduce,
    "Reshape": _reshape,
    "Alloc": _alloc,
    "MakeVector": lambda op, *_: lambda *xs: np.stack(_common(xs), axis=1),
    "Join": _join,
    "Split": _split,
    "CumOp": _cumulative,
    "Softmax": _along(special.softmax),
    "LogSoftmax": _along(special.log_softmax),
    "SoftmaxGrad": _softmax_grad,
    "Argmax": _argmax,
    "ExtractDiag": lambda op, _: lambda x: x.diagonal(op.offset, op.axis1 + 1, op.axis2 + 1),
    "CheckAndRaise": _check,
    "IfElse": _if_else,
    "Blockwise": _blockwise,
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], gather),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], scatter),
}


def batched_kernel(op: Any, inputs: list[Traced]) -> Kernel | None:
    """The batched form of `op`, if there is a rule for it."""
    if any(sparse.issparse(x.value) for x in inputs):
        return _sparse_product(*inputs) if type(op).__name__ in ("Dot", "StructuredDot") else None
    for kind in type(op).__mro__:
        if kind.__name__ in _RULES:
            return _RULES[kind.__name__](op, *inputs)
    return stack_kernel(op, [np.ndim(x.value) for x in inputs])
