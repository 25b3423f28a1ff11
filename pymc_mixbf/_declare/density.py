"""Refuse a model whose density is not a prior times a likelihood that can be evaluated."""

import math

import numpy as np
import pymc as pm
import pytensor
from pymc.data import MinibatchOp
from pymc.distributions.simulator import SimulatorRV
from pymc.logprob.utils import CheckParameterValue
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_mixbf._backend import BatchFunction, evaluate, initial_point
from pymc_mixbf._declare.graphs import (
    conjuncts,
    distribution_name,
    fixed_arrays,
    is_random,
    value_ancestors,
)
from pymc_mixbf._declare.markers import is_missing_data, role
from pymc_mixbf._declare.mass.composition import is_custom
from pymc_mixbf._declare.private import PrivateModel
from pymc_mixbf._declare.probe import Points, Probe, rows
from pymc_mixbf._errors import ModelError

MAX_DIMENSIONS = 20_000


def likelihood(model: pm.Model) -> list[Variable]:
    return [*model.observed_RVs, *(p for p in model.potentials if role(p) != "prior")]


def check_structure(name: str, model: pm.Model) -> None:
    """The checks that need no evaluation."""
    if not likelihood(model):
        raise ModelError(
            f"Model '{name}' has no likelihood. Declare a variable with `observed=`, or return "
            "the log-likelihood from the model's function."
        )
    # A lower bound: lengths that are not known yet count as 1, and a transform may drop entries.
    _check_size(name, sum(_static_size(model.rvs_to_values[rv]) for rv in model.free_RVs))
    _check_precision(name, model)
    for variable in [*model.basic_RVs, *model.potentials]:
        _check_whole_data(f"'{variable.name}' in model '{name}'", variable, model)
    for rv in model.observed_RVs:
        if model.rvs_to_transforms[rv] is not None:
            raise ModelError(
                f"The observed variable '{rv.name}' in model '{name}' has a transform, so PyMC "
                "would score other values than the data. Remove the transform."
            )


def _static_size(value: Variable) -> int:
    return math.prod(1 if length is None else length for length in value.type.shape)


def _check_size(name: str, dimensions: int) -> None:
    if dimensions > MAX_DIMENSIONS:
        raise ModelError(
            f"Model '{name}' has {dimensions:,} dimensions, more than the limit of "
            f"{MAX_DIMENSIONS:,}. Integrate out some latent variables, or use a smaller model."
        )


def _check_precision(name: str, model: pm.Model) -> None:
    narrow = [rv.name for rv in model.basic_RVs if rv.dtype in ("float16", "float32")]
    if narrow or pytensor.config.floatX != "float64":
        subject = f"'{narrow[0]}' in model '{name}'" if narrow else f"Model '{name}'"
        raise ModelError(
            f"{subject} is computed in float32, which is too coarse for a sum of log densities. "
            'Set pytensor.config.floatX = "float64" before building the model.'
        )


def _check_whole_data(subject: str, variable: Variable, model: pm.Model) -> None:
    graphs = [variable, model.rvs_to_values.get(variable, variable)]
    others = [rv for rv in model.basic_RVs if rv is not variable]
    for op in {v.owner.op for v in ancestors(graphs, others) if v.owner and v not in others}:
        if isinstance(op, MinibatchOp | MinibatchRandomVariable):
            raise ModelError(
                f"{subject} uses a minibatch or `total_size`, which gives an estimate of the "
                "log-likelihood and not the likelihood. Use all of the data."
            )
        if isinstance(op, SimulatorRV):
            raise ModelError(
                f"{subject} is a pm.Simulator, which has no likelihood. Write its density."
            )


def probe_density(name: str, model: PrivateModel) -> tuple[Probe, list[str]]:
    """Evaluate the density at a few points. Returns the means to do it again, and notes."""
    try:
        probe = Probe(name, model)
        _check_size(name, sum(start.size for start in probe.start.values()))
        for potential in model.potentials:
            _check_no_foreign_variables(probe, potential)
        _check_missing_data(probe)
        return probe, _check_values(probe)
    except ModelError:
        raise
    except Exception as error:
        culprit = _first_to_fail(model)
        subject = f"model '{name}'" if culprit is None else f"'{culprit.name}' in model '{name}'"
        raise ModelError(
            f"The density of {subject} cannot be evaluated. Check the shapes and parameters, as "
            f"model.debug() does. {type(error).__name__}: {error}"
        ) from error


def _first_to_fail(model: pm.Model) -> Variable | None:
    """The variable whose density PyMC cannot derive, or failing that, cannot be evaluated."""
    culprit = None
    try:
        for culprit in model.basic_RVs:
            pm.logp(culprit, culprit.type(), warn_rvs=False)
        culprit = None
        point = initial_point(model)
        starts = [point[value.name] for value in model.value_vars]
        owners = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        for culprit, term in zip(owners, model.logp(sum=False), strict=True):  # noqa: B007
            BatchFunction(model.value_vars, [term], starts)
    except Exception:
        return culprit
    return None


def _check_no_foreign_variables(probe: Probe, potential: Variable) -> None:
    own = set(probe.model.basic_RVs)
    for variable in value_ancestors([potential], own):
        if is_random(variable) and variable not in own:
            kind = distribution_name(variable.owner.op)
            what = f"'{variable.name}'" if variable.name else f"an unnamed {kind} distribution"
            raise ModelError(
                f"{_describe(probe, potential)} depends on {what}, which is random but is not a "
                "variable of that model. Declare it in the model, or score it with pm.logp."
            )


def _describe(probe: Probe, owner: Variable) -> str:
    if role(owner) == "returned":
        return f"The term returned by model '{probe.name}'"
    return f"The density of {probe.label(owner)}"


def _check_missing_data(probe: Probe) -> None:
    """As a mere parameter of a distribution, missing data would have a flat prior in disguise."""
    model = probe.model
    for rv in filter(is_missing_data, model.free_RVs):
        written = [*model.potentials, *(y for y in model.observed_RVs if is_custom(y, model))]
        if rv not in probe.depends_on([probe.terms[owner] for owner in written]):
            raise ModelError(
                f"The missing data {probe.label(rv)} have no density. Add their log density to "
                "the term that the model returns, or declare them as an ordinary variable."
            )


def _check_values(probe: Probe) -> list[str]:
    function = probe.function(list(probe.terms.values()))

    def totals(points: Points, size: int) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.array([t.reshape(size, -1).sum(axis=1) for t in function(points, size)])

    scales = np.array([0.0, 1, 1, 1, 2, 2, 2, 2])
    near = totals(probe.around(scales), len(scales))
    if np.isfinite(near).all(axis=0).any() and not np.isnan(near).any():
        return []

    far = totals(rows(probe.draws, slice(64)), 64)
    every = np.hstack([near, far])
    # Where an earlier term is -inf, the later ones need not be defined.
    allowed = np.cumprod(np.vstack([np.ones(every.shape[1]), every[:-1] > -np.inf]), axis=0) > 0
    notes = []
    for (owner, term), values, counts in zip(probe.terms.items(), every, allowed, strict=True):
        undefined = np.isnan(values) & counts
        if np.isfinite(values).any():
            # In one of PyMC's own densities the cause is a parameter, which is then restricted.
            written = owner in probe.model.potentials or is_custom(owner, probe.model)
            if (
                written
                and undefined[: len(scales)].any()
                and undefined[len(scales) :].mean() > 0.05
            ):
                notes.append(
                    f"{_describe(probe, owner)} is NaN on part of the prior's range, and counts "
                    "as zero there. Restrict the prior if that is not meant."
                )
        elif any(np.isnan(array).any() for array in _dense_floats(term)):
            raise ModelError(
                f"{_describe(probe, owner)} is NaN, because a number that it uses is NaN. Look "
                "for missing values among the covariates, and drop or impute them."
            )
        elif broken := _broken_rule(probe, term):
            raise ModelError(
                f"{_describe(probe, owner)} has invalid parameters. Change them so that they "
                f"meet PyMC's condition: {broken}."
            )
        elif owner in probe.model.free_RVs and not probe.parents(owner):
            raise ModelError(
                f"{_describe(probe, owner)} is {'NaN' if undefined.any() else 'zero'} at its "
                "initial value, and is positive at none of the points tried. Give it a proper "
                "prior with finite parameters, and an `initval` within its support."
            )
        elif undefined.any() or np.isposinf(values).any():
            fault = "NaN" if undefined.any() else "infinite"
            raise ModelError(
                f"{_describe(probe, owner)} is {fault}, and is finite at none of {len(values)} "
                "points tried. Look for a logarithm, root or quotient that is not defined."
            )
    return notes


def _broken_rule(probe: Probe, term: Variable) -> str | None:
    """A condition on a distribution's fixed parameters that does not hold."""
    for variable in ancestors([term]):
        if variable.owner and isinstance(variable.owner.op, CheckParameterValue):
            tests = [t for test in variable.owner.inputs[1:] for t in conjuncts(test)]
            fixed = [t for t in tests if probe.start.keys().isdisjoint(ancestors([t]))]
            if not all(np.all(holds) for holds in evaluate(fixed)):
                return variable.owner.op.msg
    return None


def _dense_floats(term: Variable) -> list[np.ndarray]:
    """The constants that a term uses, less the lone NaN with which PyTensor marks a failure."""
    arrays = [a for a in fixed_arrays(term) if isinstance(a, np.ndarray)]
    return [a for a in arrays if a.dtype.kind == "f" and a.size > 1]
