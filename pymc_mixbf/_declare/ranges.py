"""Bounds on a graph's values that its form alone shows, as it does for any usual link function."""

import numpy as np
from pytensor.graph.basic import Constant, Variable

from pymc_mixbf._declare.graphs import op_name

_ANY, _POSITIVE, _UNIT = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)
_RANGES = {
    **dict.fromkeys(["Exp", "Softplus", "Sqr", "Abs"], _POSITIVE),
    **dict.fromkeys(["Sigmoid", "Softmax"], _UNIT),
}
_REARRANGING = {"DimShuffle", "Identity", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_DEPTH = 8  # a link function is at the top of a graph, which may be very deep


def value_range(variable: Variable, depth: int = _DEPTH) -> tuple[float, float]:
    if isinstance(variable, Constant) and np.size(variable.data):
        return float(np.min(variable.data)), float(np.max(variable.data))
    kind = op_name(variable)
    if not depth or kind not in {*_REARRANGING, "Neg", "Sub", "Mul", "Add", "TrueDiv"}:
        return _RANGES.get(kind, _ANY)
    if kind in _REARRANGING:
        return value_range(variable.owner.inputs[0], depth - 1)
    ranges = [value_range(x, depth - 1) for x in variable.owner.inputs]
    if kind == "Neg" or (kind == "Mul" and ranges[:-1] == [(-1, -1)]):
        return -ranges[-1][1], -ranges[-1][0]
    if kind == "Sub":
        return ranges[0][0] - ranges[1][1], ranges[0][1] - ranges[1][0]
    return _POSITIVE if all(low >= 0 for low, _ in ranges) else _ANY
