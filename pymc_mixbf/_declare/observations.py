"""Find the numbers that a model's likelihood is a density of."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_mixbf._batch import BatchFunction, evaluate
from pymc_mixbf._declare.graphs import is_discrete, op_name, random_op
from pymc_mixbf._declare.mass.catalogue import components, is_known
from pymc_mixbf._declare.probe import Probe
from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import Observations


def require_whole_numbers(values: Any, subject: str) -> None:
    array = np.asarray(values)
    if array.dtype.kind == "f" and (bad := array[array != np.round(array)]).size:
        raise ModelError(
            f"{subject} has a discrete distribution, but its data include {bad[0]:g}, which PyMC "
            "would score as a whole number. Round the data, or use a continuous distribution."
        )


def describe_data(probe: Probe) -> tuple[tuple[Observations, ...], ...]:
    """Equivalent descriptions of what the observed variables hold; none if there are none."""
    plain: list[Observations] = []
    counted: list[Observations] = []
    for rv in probe.model.observed_RVs:
        found = _observations(probe, rv)
        plain += found
        # A CustomDist is of floats unless it is told otherwise, even if its density is of counts.
        counts = _may_be_counts(probe, rv) and all(np.all(o.values % 1 == 0) for o in found)
        counted += [replace(o, discrete=True) if counts else o for o in found]
    if not plain:
        return ()
    same = all(a.discrete == b.discrete for a, b in zip(plain, counted, strict=True))
    return (tuple(plain),) if same else (tuple(plain), tuple(counted))


def _may_be_counts(probe: Probe, rv: Variable) -> bool:
    parts = components(rv, probe.model.basic_RVs)
    return any(not is_known(part.op) or part.rounds for part in parts)


def _observations(probe: Probe, rv: Variable) -> list[Observations]:
    value = probe.value(rv)
    while op_name(value) == "Cast":
        value = value.owner.inputs[0]
    data = evaluate([value])[0]
    values = np.asarray(data.toarray() if hasattr(data, "toarray") else data, dtype=float)
    if not np.isfinite(values).all():
        raise ModelError(
            f"The data of {probe.label(rv)} include NaN or infinity. Drop those values, or pass "
            "an array with NaN directly to `observed=`, so that PyMC imputes them."
        )
    if is_discrete(rv):
        require_whole_numbers(values, probe.label(rv))
        return [Observations(rv.name, values.ravel(), discrete=True)]
    if isinstance(random_op(rv), pm.Dirichlet | pm.StickBreakingWeights):
        values = values[..., :-1]  # the density is of all shares but the last
    atoms = _at_atoms(probe, rv, values)
    parts = [(values[~atoms], False), (values[atoms], True)]
    return [Observations(rv.name, v, discrete) for v, discrete in parts if v.size or not discrete]


def _at_atoms(probe: Probe, rv: Variable, values: np.ndarray) -> np.ndarray:
    """Where a censored or hurdle likelihood is a probability, and not a density."""
    atoms = np.zeros(values.shape, bool)
    for part in components(rv, probe.model.basic_RVs):
        for location in part.atoms:
            if not probe.depends_on(graphs := probe.model.replace_rvs_by_values([location])):
                at = evaluate(graphs)[0]
                fits = at.ndim <= values.ndim and all(
                    a in (1, b) for a, b in zip(at.shape[::-1], values.shape[::-1], strict=False)
                )
                atoms |= values == at if fits else np.isin(values, at)
    return atoms


def imputed_arrays(probe: Probe) -> dict[str, np.ndarray]:
    """The data of each variable that PyMC imputes, in their own layout, with NaN at the gaps."""
    model, arrays = probe.model, {}
    for whole in model.deterministics:
        gaps = model.named_vars.get(f"{whole.name}_unobserved")
        seen = model.named_vars.get(f"{whole.name}_observed")
        if gaps in model.free_RVs and seen in model.observed_RVs:
            blank, data = probe.function(model.replace_rvs_by_values([gaps, seen]))({})
            inputs = [np.zeros_like(blank), np.concatenate([np.ones_like(data), data])]
            function = BatchFunction([gaps, seen], [whole], [x[0] for x in inputs])
            mask, values = function(*inputs)[0]
            arrays[whole.name] = np.where(mask == 1, values, np.nan)
    return arrays
