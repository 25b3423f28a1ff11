"""Write the body of a loop out as scalar instructions, which a `Machine` can run.

A body works on a few numbers, so NumPy's calls would cost far more than their arithmetic. Here an
array is stood for by the places of the instructions that give its elements. All values are floats.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from pymc_mixbf._backend.tracing.machine import Code, Instruction, Machine
from pymc_mixbf._backend.tracing.traced import Step, Traced
from pymc_mixbf._records import IntArray

_MOST_INSTRUCTIONS, _MOST_ELEMENTS = 20_000, 512  # with more, NumPy's calls are long enough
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


class NotScalar(Exception):
    """The body is too large, or has an operation for which there are no instructions."""


class Listing:
    """Instructions so far. Each method gives the places of an array's elements."""

    def __init__(self) -> None:
        self._instructions: list[Instruction] = []
        self._places: dict[Instruction, int] = {}
        self._constants: list[float] = []
        self._numbers: dict[str, int] = {}  # of single ones, by their digits, which tell 0 from -0
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    @property
    def machine(self) -> Machine:
        return Machine.of(self._instructions, self._constants)

    def _added(self, instruction: Instruction) -> int:
        if len(self._instructions) > _MOST_INSTRUCTIONS:
            raise NotScalar
        if instruction not in self._places:
            self._places[instruction] = len(self._instructions)
            self._instructions.append(instruction)
        return self._places[instruction]

    def constant(self, values: Any) -> IntArray:
        def one(value: float) -> int:
            number = self._numbers.setdefault(float(value).hex(), len(self._constants))
            self._constants += [float(value)] * (number == len(self._constants))
            return self._added(Instruction(Code.CONSTANT, (), (number, 0), True))

        return _each(one, values)

    def series(self, values: Any) -> IntArray:
        """Data that have a row for each step."""
        size = values[0].size
        first = len(self._constants) + np.arange(size).reshape(values.shape[1:])
        places = _each(lambda at: self._added(Instruction(Code.CONSTANT, (), (at, size))), first)
        self._constants += values.astype(float).ravel().tolist()
        return places

    def load(self, cells: IntArray, stride: int, is_invariant: bool = False) -> IntArray:
        return _each(
            lambda cell: self._added(Instruction(Code.LOAD, (), (cell, stride), is_invariant)),
            cells,
        )

    def store(self, cells: IntArray, stride: int, values: IntArray) -> None:
        _each(lambda at, x: self._added(Instruction(Code.STORE, (x,), (at, stride))), cells, values)

    def __call__(self, code: Code, *operands: IntArray) -> IntArray:
        def one(*own: int) -> int:
            neutral = {Code.ADD: int(self.zero), Code.MUL: int(self.one)}.get(code)
            if neutral is not None and neutral in own:
                return own[1] if own[0] == neutral else own[0]
            if code == Code.SWITCH and own[1] == own[2]:
                return own[1]
            is_invariant = all(self._instructions[x].is_invariant for x in own)
            return self._added(Instruction(code, own, (), is_invariant))

        return _each(one, *operands)

    def fold(self, code: Code, operands: Sequence[IntArray]) -> IntArray:
        return reduce(partial(self, code), operands)

    def along(self, code: Code, x: IntArray, axis: Any) -> IntArray:
        """Reduce `x`, and keep its axes."""
        for a in range(x.ndim) if axis is None else np.atleast_1d(axis):
            x = self.fold(code, np.split(x, x.shape[a], a))
        return x

    def negative(self, x: IntArray) -> IntArray:
        return self(Code.MUL, self.constant(-1), x)

    def is_zero(self, x: IntArray) -> IntArray:
        return self(Code.EQ, x, self.zero)


def _each(function: Callable[..., int], *arrays: Any) -> IntArray:
    together = np.broadcast(*arrays)
    if together.size > _MOST_ELEMENTS:
        raise NotScalar
    return np.array([function(*(x.item() for x in own)) for own in together], int).reshape(
        together.shape
    )


def _softplus(f: Listing, x: IntArray) -> IntArray:
    rest = f(Code.LOG1P, f(Code.EXP, f.negative(f(Code.ABS, x))))
    return f(Code.ADD, f(Code.MAX, x, f.zero), rest)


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
    "Sign": lambda f, x: f(Code.SUB, f(Code.LT, f.zero, x), f(Code.LT, x, f.zero)),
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
            first_index = max(_INDEXING.get(name, 0) for name in names) or len(step.inputs)
            varying = {x: listed(x) for x in step.inputs if not x.fixed}
            outputs = _selected(f, step, varying, [x.example for x in step.inputs], first_index)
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
        return lambda f, x: f(Code.MUL, _SCALAR["Sign"](f, x), f(Code.FLOOR, f(Code.ABS, x)))
    if name == "Pow" and last.fixed and last.value.size == 1 and last.value.item() in _POWERS:
        return partial(_power, int(last.value.item()))
    return _SCALAR[name]


def _selected(
    f: Listing, step: Step, known: dict[Traced, IntArray], values: list[Any], start: int
) -> list[IntArray]:
    """The outputs of a linear step, for each value of any index from `start` on that varies."""
    i = next((i for i in range(start, len(values)) if not step.inputs[i].fixed), None)
    if i is None:
        return _linear(f, step, known, values)
    length = max(step.inputs[0].shape)
    if values[i].size > 1 or length > _MOST_CHOICES:
        raise NotScalar
    index = known[step.inputs[i]].reshape(())
    results: list[IntArray] = []
    for value in range(-length, length):  # beyond them it is clipped
        own = [*values[:i], np.full_like(values[i], value), *values[i + 1 :]]
        new, reached = _selected(f, step, known, own, i + 1), f(Code.LE, f.constant(value), index)
        results = [f(Code.SWITCH, reached, *pair) for pair in zip(new, results or new, strict=True)]
    return results


def _linear(
    f: Listing, step: Step, known: dict[Traced, IntArray], values: list[Any]
) -> list[IntArray]:
    """From the step's own kernel at zero, and at a unit vector for each element of its inputs."""
    count = min(_INDEXING.get(kind.__name__, len(values)) for kind in type(step.op).__mro__)
    varying = [i for i, x in enumerate(step.inputs[:count]) if not x.fixed]
    sources = np.concatenate([np.zeros(0, int), *(known[step.inputs[i]].ravel() for i in varying)])
    if len(sources) > 2 * _MOST_ELEMENTS:
        raise NotScalar
    if sum(y.value.size for y in step.outputs) > _MOST_ELEMENTS:
        raise NotScalar
    probes, start, values = _UNIT * np.eye(len(sources) + 1)[:, 1:], 0, values.copy()
    for i in varying:
        end = start + step.inputs[i].value.size
        values[i], start = probes[:, start:end].reshape(len(probes), *step.inputs[i].shape), end
    outputs, results = step.kernel(*values), []
    for output in outputs if len(step.outputs) > 1 else [outputs]:
        if varying and output.dtype != float:
            raise NotScalar
        level, *moved = output.reshape(len(output), -1)
        result = f.constant(level)
        for source, row in zip(sources, moved, strict=True):
            where = np.flatnonzero(row != level)
            terms = f(Code.MUL, f.constant((row - level)[where] / _UNIT), source)
            result[where] = f(Code.ADD, result[where], terms)
        results.append(result)
    return results
