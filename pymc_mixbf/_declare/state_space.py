"""The state space models of pymc-extras, whose likelihood is a Kalman filter."""

from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.exceptions import NotScalarConstantError

from pymc_mixbf._declare.graphs import op_name
from pymc_mixbf._records import BoolArray, FloatArray

USUAL_FILL = -9999.0  # what pymc-extras puts in a gap, unless it is told otherwise


def is_filtered(rv: Variable) -> bool:
    return op_name(rv) == "KalmanFilterRV"


def _steps(rv: Variable) -> list[Variable]:
    """All the variables in the filter's loop."""
    loops = {v.owner.op for v in ancestors([rv.owner.inputs[2]]) if op_name(v) == "Scan"}
    return [v for loop in loops for v in ancestors(loop.inner_outputs)]


def fill_values(rv: Variable) -> list[float]:
    """What marks a gap. The filter asks whether each datum is NaN or equal to that."""
    fills = []
    for test in (v.owner for v in _steps(rv) if op_name(v) == "OR"):
        if list(map(op_name, test.inputs)) == ["IsNan", "EQ"]:
            with suppress(NotScalarConstantError):
                fills.append(
                    pt.get_underlying_scalar_constant_value(test.inputs[1].owner.inputs[1])
                )
    return fills


def is_one_series_at_a_time(rv: Variable) -> bool:
    """Whether it is the "univariate" filter, which has a loop within its loop."""
    return any(op_name(v) == "Scan" for v in _steps(rv))


def log_density(y: FloatArray, seen: BoolArray, means: FloatArray, covs: FloatArray) -> FloatArray:
    """Of the values that were seen, under forecasts whose axes are (point, step, series)."""
    errors = np.where(seen, y - means, 0.0)[..., None]
    covs = np.where(seen[:, :, None] & seen[:, None, :], covs, np.eye(seen.shape[1]))
    steps = np.linalg.slogdet(covs)[1] + (errors * np.linalg.solve(covs, errors)).sum(axis=(2, 3))
    return -(seen.sum() * np.log(2 * np.pi) + steps.sum(axis=1)) / 2
