"""Which checks in a likelihood may be of the support of its data, and not of its parameters.

PyMC's own densities check only their parameters. Users also write `check_parameters` for a
support, and in a Potential nothing tells the data from covariates.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import Variable

from pymc_mixbf._declare.graphs import fixed_arrays, op_name, value_ancestors
from pymc_mixbf._declare.mass.composition import is_custom
from pymc_mixbf._declare.probe import Probe

_PYMC, _PYTENSOR = (Path(package.__file__).parent for package in (pm, pytensor))
_USUAL_BOUNDS = (0, 1, -1)


def checks_with_data(probe: Probe, owner: Variable, nodes: list[Variable]) -> list[Variable]:
    """Those among the nodes of its term."""
    model, checks = probe.model, list(filter(_is_check, nodes))
    if not checks:
        return []
    if owner in model.potentials:
        # As it was written: the term also has the numbers of the variables' transforms.
        written = filter(_is_check, value_ancestors([owner], model.basic_RVs))
        with_data = [v for v in written if list(_numbers(v, model.free_RVs))]
        messages = {v.owner.op.msg for v in with_data if not _is_by_pymc(v)}
        return [v for v in checks if v.owner.op.msg in messages]
    if owner not in model.observed_RVs or not is_custom(owner, model):
        return []
    data = probe.function([probe.value(owner)])({})[0][0]
    ranked = np.sort(data, axis=None)
    copies = [ranked, ranked[:1], ranked[-1:]]  # the data, or one of their extremes
    return [
        v
        for v in checks
        if not _is_by_pymc(v)
        and any(
            np.array_equal(np.sort(x, axis=None), copy)
            for x in _numbers(v, [probe.value(owner)])
            for copy in copies
        )
    ]


def _is_check(variable: Variable) -> bool:
    return op_name(variable) == "CheckParameterValue"


def _numbers(check: Variable, blockers: list[Variable]) -> Iterator[np.ndarray]:
    """The fixed numbers in its tests that could be data."""
    for test in check.owner.inputs[1:]:
        for array in map(np.asarray, fixed_arrays(test, blockers)):
            if array.size != 1 or array.item() not in _USUAL_BOUNDS:
                yield array


def _is_by_pymc(check: Variable) -> bool:
    """By the record that PyTensor keeps of where a variable was made. With none, it is not."""
    files = [Path(frame[0]) for trace in getattr(check.tag, "trace", [])[:1] for frame in trace]
    callers = [f for f in files if not f.is_relative_to(_PYTENSOR) and f.name != "dist_math.py"]
    return any(f.is_relative_to(_PYMC) or "pymc_extras" in f.parts for f in callers[-1:])
