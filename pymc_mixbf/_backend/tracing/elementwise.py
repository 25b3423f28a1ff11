"""NumPy and SciPy equivalents of PyTensor's scalar operations."""

from collections.abc import Callable, Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np
from pytensor.graph.traversal import graph_inputs, toposort
from scipy import special

from pymc_mixbf._backend.tracing import vectorised
from pymc_mixbf._workers import checkpoint

Kernel = Callable[..., Any]
IN_PYTHON = 2000.0  # nanoseconds an element, for an operation that has no array function


def _softplus(x: Any) -> Any:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Any) -> Any:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _variadic(ufunc: np.ufunc) -> Kernel:
    return lambda *args: reduce(ufunc, sorted(args, key=np.size))


def _second(shaped: Any, value: Any) -> Any:
    return np.broadcast_to(value, np.broadcast_shapes(shaped.shape, value.shape))


def _switch(condition: Any, a: Any, b: Any) -> Any:
    """Most guard against a value that no point has, and looking is quicker than choosing."""
    if condition.size >= _WORTH_LOOKING and a.dtype == b.dtype:
        shape = np.broadcast_shapes(condition.shape, a.shape, b.shape)
        if b.shape == shape and not condition.any():
            return b
        if a.shape == shape and condition.all():
            return a
    return np.where(condition, a, b)


# NumPy takes 20 times as long over these, when the exponent is an array.
POWERS: dict[float, Kernel] = {
    2: np.square,
    3: lambda x: x * x * x,
    -1: lambda x: 1.0 / x,
    -2: lambda x: 1.0 / np.square(x),
    -3: lambda x: 1.0 / (x * x * x),
}
_VARIADIC = {"Add": np.add, "Mul": np.multiply}
# Operations for which PyTensor names no array function, or a slow one.
_KERNELS: dict[str, Kernel] = {
    "Second": _second,
    "Switch": _switch,
    "Identity": lambda x: x,
    "Cast": lambda x: x,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Reciprocal": lambda x: 1.0 / x,
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "Erfcx": special.erfcx,
    "Erfinv": special.erfinv,
    "Erfcinv": special.erfcinv,
    "Psi": special.psi,
    "TriGamma": lambda x: special.polygamma(1, x),
    "PolyGamma": special.polygamma,
    "GammaInc": special.gammainc,
    "GammaIncC": special.gammaincc,
    "BetaInc": special.betainc,
}
_VECTORISED = ("Exp", "Log", "Log1p", "Log1mexp", "Sigmoid", "Softplus")
_LONG = 200  # elements a point; with fewer, loading Numba costs more than it saves
_WORTH_LOOKING = 4096  # elements; with fewer, a second call costs more than it saves
_SHORT_ROW, _MOST_TRANSPOSED = 8, 2048  # elements; with more a point, a batch is itself short
# Rough nanoseconds an element, where that is well above the one that arithmetic takes.
_NANOSECONDS = {
    **dict.fromkeys(["Exp", "Log", "Expm1", "Log1p"], 4.0),
    **dict.fromkeys(["Sigmoid", "Softplus"], 7.0),
    **dict.fromkeys(["Pow", "Tanh", "Sin", "Cos", "Erf", "Erfc", "Erfcx"], 14.0),
    **dict.fromkeys(["GammaLn", "Psi", "Log1mexp", "Erfinv", "Erfcinv"], 25.0),
    **dict.fromkeys(["GammaInc", "GammaIncC", "BetaInc", "TriGamma", "PolyGamma", "Ive"], 200.0),
}


def scalar_kernel(op: Any, inputs: int, size: int = 1) -> tuple[Kernel, float]:
    """An array function for `op` on `size` elements a point, and nanoseconds for each."""
    name = type(op).__name__
    if name in _VECTORISED and size >= _LONG:
        return vectorised.on_arrays(getattr(vectorised, name.lower())), _NANOSECONDS[name] / 2.5
    cost = _NANOSECONDS.get(name, 0.6 * max(1, inputs - 1))
    if name in _VARIADIC:
        return _VARIADIC[name] if inputs == 2 else _variadic(_VARIADIC[name]), cost
    if name in _KERNELS:
        return _KERNELS[name], cost
    if spec := getattr(op, "nfunc_spec", None):
        module = special if spec[0].startswith("scipy.special.") else np
        if kernel := getattr(module, spec[0].rpartition(".")[2], None):
            return kernel, cost
    if name == "ScalarLoop":
        return _scalar_loop(op)
    return np.frompyfunc(op.impl, inputs, op.nout), IN_PYTHON


def broadcasts_over_short_rows(shapes: Sequence[tuple[int, ...]]) -> bool:
    """As the data do against a mixture's components. NumPy would loop over a few at a time."""
    shape = np.broadcast_shapes(*shapes)
    long = [length for length in shape if length > 1]
    stretched = any(1 < prod(own) < prod(shape) for own in shapes)
    return stretched and long[-1] <= _SHORT_ROW and prod(shape) <= _MOST_TRANSPOSED


def along_the_batch(function: Kernel) -> Kernel:
    """With the batch as the innermost loop. Later operations keep that order in memory."""
    if isinstance(function, np.ufunc):
        return lambda *xs: function(*xs, order="F")
    return lambda *xs: function(*map(np.asfortranarray, xs))


def _scalar_loop(op: Any) -> tuple[Kernel, float]:
    """A series or continued fraction, with each step taken for all unfinished elements at once."""
    nodes = list(toposort(op.outputs))
    kernels = [scalar_kernel(node.op, len(node.inputs))[0] for node in nodes]
    constants = {x: np.asarray(x.data) for x in graph_inputs(op.outputs) if x not in op.inputs}
    carried = len(op.outputs) - op.is_while

    def step(values: list[Any]) -> list[Any]:
        known = constants | dict(zip(op.inputs, values, strict=True))
        for node, function in zip(nodes, kernels, strict=True):
            result = function(*(known[x] for x in node.inputs))
            known[node.outputs[0]] = np.asarray(result, node.outputs[0].dtype)
        return [np.broadcast_to(known[y], values[0].shape) for y in op.outputs]

    def kernel(*arrays: Any) -> Any:
        shape = np.broadcast_shapes(*(a.shape for a in arrays))
        steps, *state = (np.broadcast_to(a, shape).flatten() for a in arrays)
        done = np.zeros(len(steps), dtype=bool)
        active = np.flatnonzero(steps > 0)
        while len(active):
            checkpoint()
            new = step([x[active] for x in state])
            for x, value in zip(state[:carried], new, strict=False):
                x[active] = value
            done[active] = op.is_while and new[-1]
            steps[active] -= 1
            # An element that has become NaN would never meet its condition.
            active = active[~done[active] & (steps[active] > 0) & ~np.isnan(state[0][active])]
        results = [x.reshape(shape) for x in [*state[:carried], *[done] * op.is_while]]
        return results if len(results) > 1 else results[0]

    return kernel, IN_PYTHON
