"""Write the body of a loop out as scalar instructions, which a `Machine` can run.

A body works on a few numbers, so NumPy's calls would cost far more than their arithmetic.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_mixbf._backend.tracing.listing import Listing, NotScalar
from pymc_mixbf._backend.tracing.machine import Code
from pymc_mixbf._backend.tracing.traced import Step, Traced
from pymc_mixbf._records import FloatArray, IntArray

_MOST_PROBED = 5_000_000  # coefficients of one linear step: a tenth of a second
_MOST_CHOICES = 12  # for an index that varies; each takes its own instructions
_POWERS = {-3, -2, -1, 1, 2, 3, 4}  # that are quicker as products
_UNIT = 2.0**200  # of a probe: any constant that is added to it is lost, so slopes are exact
_INDEXING = {
    f"{kind}{change}Subtensor{rank}": 1 + bool(change)  # the inputs before the indices
    for kind, rank in [("", ""), ("Advanced", ""), ("Advanced", "1")]
    for change in ("", "Inc")
}
_LINEAR = {*_INDEXING, "DimShuffle", "Reshape", "Alloc", "MakeVector", "Join", "Split"}
_LINEAR |= {"ExtractDiag", "AllocDiag"}


def _softplus(f: Listing, x: IntArray) -> IntArray:
    rest = f(Code.LOG1P, f(Code.EXP, f.negative(f(Code.ABS, x))))
    return f(Code.ADD, f(Code.MAX, x, f.zero), rest)


def _sign(f: Listing, x: IntArray) -> IntArray:
    negative = f(Code.SWITCH, f(Code.LT, x, f.zero), f.constant(-1), x)
    return f(Code.SWITCH, f(Code.LT, f.zero, x), f.one, negative)


def _least(f: Listing, *xs: IntArray) -> IntArray:
    return f.negative(f.fold(Code.MAX, [*map(f.negative, xs)]))


def _power(exponent: int, f: Listing, x: IntArray, _: IntArray) -> IntArray:
    product = f.fold(Code.MUL, [x] * abs(exponent))
    return product if exponent > 0 else f(Code.DIV, f.one, product)


def _folded(code: Code) -> Callable[..., IntArray]:
    return lambda f, *xs: f.fold(code, xs)


def _plain(code: Code) -> Callable[..., IntArray]:
    return lambda f, *xs: f(code, *xs)


_SAME_NAME = (
    "Sub LT LE EQ Switch Abs Sqrt Floor Exp Log Log1p Pow Expm1 Tanh Sin Cos Erf Erfc GammaLn"
)
_SCALAR: dict[str, Callable[..., IntArray]] = {
    **{name: _plain(Code[name.upper()]) for name in _SAME_NAME.split()},
    **dict.fromkeys(["Mul", "AND"], _folded(Code.MUL)),
    **dict.fromkeys(["Maximum", "ScalarMaximum", "OR"], _folded(Code.MAX)),
    **dict.fromkeys(["Minimum", "ScalarMinimum"], _least),
    **dict.fromkeys(["Identity", "Cast"], lambda f, x: x),
    "Add": _folded(Code.ADD),
    "TrueDiv": _plain(Code.DIV),
    "Neg": Listing.negative,
    "Invert": Listing.is_zero,
    "Second": lambda f, _, x: x,
    "Sqr": lambda f, x: f(Code.MUL, x, x),
    "Reciprocal": lambda f, x: f(Code.DIV, f.one, x),
    "GT": lambda f, a, b: f(Code.LT, b, a),
    "GE": lambda f, a, b: f(Code.LE, b, a),
    "NEQ": lambda f, a, b: f.is_zero(f(Code.EQ, a, b)),
    "IsNan": lambda f, x: f.is_zero(f(Code.EQ, x, x)),
    "IsInf": lambda f, x: f(Code.EQ, f(Code.ABS, x), f.constant(np.inf)),
    "Sign": _sign,
    "Sigmoid": lambda f, x: f(Code.DIV, f.one, f(Code.ADD, f.one, f(Code.EXP, f.negative(x)))),
    "Softplus": _softplus,
    "Clip": lambda f, x, low, high: f(
        Code.SWITCH, f(Code.LT, x, low), low, f(Code.SWITCH, f(Code.LT, high, x), high, x)
    ),
}


def unrolled(
    f: Listing,
    known: dict[Traced, IntArray],
    series: dict[Traced, Any],
    steps: Sequence[Step],
    results: Sequence[Traced],
) -> list[IntArray]:
    """The `results`, from inputs that are `known` and from data with a row for each step.

    Raises `NotScalar`.
    """

    def listed(x: Traced) -> IntArray:
        if x not in known:
            known[x] = f.constant(x.value) if x.fixed else f.series(series[x])
        return known[x]

    for step in steps:
        if all(x.fixed or x in series for x in step.inputs):  # then all steps are one batch
            values = step.kernel(*(series.get(x, x.example) for x in step.inputs))
            values = values if len(step.outputs) > 1 else [values]
            series.update(zip(step.outputs, values, strict=True))
            continue
        if not all(x.is_array for x in step.inputs) or not all(x.value.size for x in step.inputs):
            raise NotScalar
        names = {kind.__name__ for kind in type(getattr(step.op, "core_op", step.op)).__mro__}
        if names & _LINEAR or getattr(step.op, "mode", None) == "add":
            count = min(_INDEXING.get(name, len(step.inputs)) for name in names)
            inputs = enumerate(step.inputs)
            varying = {i: listed(x) for i, x in inputs if not (x.fixed or x in series)}
            values = [series.get(x, x.example) for x in step.inputs]
            outputs = _Linear(f, step, count, varying).selected(values, count)
        else:
            outputs = [_nonlinear(f, step, names, [*map(listed, step.inputs)])]
        for y, result in zip(step.outputs, outputs, strict=True):
            same = result.size == y.value.size
            known[y] = result.reshape(y.shape) if same else np.broadcast_to(result, y.shape)
    return [*map(listed, results)]


def _nonlinear(f: Listing, step: Step, names: set[str], inputs: list[IntArray]) -> IntArray:
    op, x = step.op, inputs[0]
    if names & {"Elemwise", "CAReduce"}:
        rule = partial(_scalar_rule(step), f)
        if "Elemwise" in names:
            return rule(*inputs)
        axes = range(x.ndim) if op.axis is None else op.axis
        x = np.moveaxis(x, list(axes), range(len(axes)))
        return rule(*x.reshape(-1, step.outputs[0].value.size))
    if "Dot" in names and min(y.ndim for y in inputs) > 1:
        return f.along(Code.ADD, f(Code.MUL, x[..., None], inputs[1][..., None, :, :]), -2)
    if names & {"Softmax", "LogSoftmax"}:
        x = f(Code.SUB, x, f.along(Code.MAX, x, op.axis))
        total = f.along(Code.ADD, f(Code.EXP, x), op.axis)
        if "Softmax" in names:
            return f(Code.DIV, f(Code.EXP, x), total)
        return f(Code.SUB, x, f(Code.LOG, total))
    if "SoftmaxGrad" in names:
        mean = f.along(Code.ADD, f(Code.MUL, *inputs), op.axis)
        return f(Code.MUL, inputs[1], f(Code.SUB, x, mean))
    if "CheckAndRaise" in names:
        if step.outputs[0].value.dtype.kind != "f":
            return x
        failed = step.kernel(np.zeros((1, *x.shape)), np.zeros(1, bool))[0]
        return f(Code.SWITCH, f.fold(Code.MUL, inputs[1:]), x, f.constant(failed))
    raise NotScalar


def _scalar_rule(step: Step) -> Callable[..., IntArray]:
    """One that gives on floats what the operation gives in its own type."""
    name, kind = type(step.op.scalar_op).__name__, step.outputs[0].value.dtype.kind
    kinds, last = {x.value.dtype.kind for x in step.inputs}, step.inputs[-1]
    is_bitwise = name in ("AND", "OR", "Invert") and kinds != {"b"}
    if name not in _SCALAR or is_bitwise or (name == "Add" and kind == "b"):
        raise NotScalar
    if name == "Cast" and kind == "b":
        return lambda f, x: f.is_zero(f.is_zero(x))
    if name == "Cast" and kind != "f" and kinds == {"f"}:
        return lambda f, x: f(Code.MUL, _sign(f, x), f(Code.FLOOR, f(Code.ABS, x)))
    if name == "Pow" and last.fixed and last.value.size == 1 and last.value.item() in _POWERS:
        return partial(_power, int(last.value.item()))
    return _SCALAR[name]


@dataclass(frozen=True)
class _Linear:
    """A step that is linear in its first `count` inputs. Any others are indices."""

    f: Listing
    step: Step
    count: int
    known: dict[int, IntArray]  # by their place among the inputs, those that vary with the point

    def selected(self, values: list[Any], start: int) -> list[IntArray]:
        """Its outputs, with a case for each value of any index from `start` on that is `known`."""
        f, i = self.f, min((i for i in self.known if i >= start), default=None)
        if i is None:
            return self._outputs(values)
        length, results = max(self.step.inputs[0].shape), list[IntArray]()
        if values[i].size > 1 or length > _MOST_CHOICES:
            raise NotScalar
        for value in range(-length, length):  # beyond them it is clipped
            own = [*values[:i], np.full(values[i].shape, value), *values[i + 1 :]]
            new, reached = self.selected(own, i + 1), f(Code.LE, f.constant(value), self.known[i])
            pairs = zip(new, results or new, strict=True)
            results = [f(Code.SWITCH, reached.ravel(), *pair) for pair in pairs]
        return results

    def _outputs(self, values: list[Any]) -> list[IntArray]:
        """From its own kernel at zero, and at a unit vector for each element that varies.

        Indices that are data have a row for each step, and then the coefficients do too.
        """
        f, varying = self.f, {i: x for i, x in self.known.items() if i < self.count}
        sources = [np.asarray(source) for x in varying.values() for source in x.ravel()]
        sizes, steps = [y.value.size for y in self.step.outputs], max(map(len, values))
        if steps * (len(sources) + 1) * max(len(sources), *sizes) > _MOST_PROBED:
            raise NotScalar
        if self.count < len(values):  # what is indexed must have room for the probes
            values = [values[0].astype(float), *values[1:]]
        probes, start, units = _UNIT * np.eye(len(sources) + 1)[:, 1:], 0, {}
        for i, x in varying.items():
            units[i] = probes[:, start : start + x.size].reshape(len(probes), *x.shape)
            start += x.size

        def probed(t: int) -> FloatArray:
            outputs = self.step.kernel(
                *(units.get(i, x[[t % len(x)]]) for i, x in enumerate(values))
            )
            outputs = outputs if len(sizes) > 1 else [outputs]
            if varying and any(y.dtype != float for y in outputs):
                raise NotScalar
            return np.hstack([y.reshape(len(probes), -1) for y in outputs])

        level, *moved = np.array([probed(t) for t in range(steps)], float).swapaxes(0, 1)
        result = f.series(level)
        for source, output in zip(sources, moved, strict=True):
            slope = np.where(output == level, 0, output - level) / _UNIT
            where = np.flatnonzero(slope.any(axis=0))
            factor = f.series(slope[:, where])
            terms = source if np.isin(slope, [0, 1]).all() else f(Code.MUL, factor, source)
            terms = f(Code.SWITCH, factor, terms, f.zero)  # since it may be infinite where unused
            result[where] = f(Code.ADD, result[where], terms)
        return np.split(result, np.cumsum(sizes)[:-1])
