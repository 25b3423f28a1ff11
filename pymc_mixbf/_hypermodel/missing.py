"""Missing-data priors: the density of missing data while a model without them is current."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable
from scipy import stats

from pymc_mixbf._backend.graphs import substitute
from pymc_mixbf._hypermodel.assembly import ComponentModel, MissingPrior
from pymc_mixbf._hypermodel.graphs import unconstrain
from pymc_mixbf._hypermodel.variables import bounds_of, replacements
from pymc_mixbf._records import FloatArray

_DRAWS_FOR_EACH_DIMENSION = 10  # with fewer, correlations are not learned
_LEAST_FREEDOM = np.float64(6)
_LEAST_SCALE = 0.12  # leaves a chance of 1.5% to each neighbour of a value that never varied


def missing_priors(
    hypermodel: pm.Model,
    parts: Sequence[ComponentModel],
    variables: Sequence[dict[str, TensorVariable]],
) -> dict[TensorVariable, MissingPrior]:
    """The first prior that a model gives, or else one that mimics the posteriors (Section 3.2)."""
    priors: dict[TensorVariable, MissingPrior] = {}
    draws: dict[TensorVariable, list[FloatArray]] = {}
    bounds: dict[TensorVariable, list[TensorVariable]] = {}
    for part, own in zip(parts, variables, strict=True):
        for name, prior in part.missing.items():
            y, values = own[name], part.draws[part.model.rvs_to_values[part.model[name]].name]
            draws.setdefault(y, []).append(values)
            if prior is not None and y not in priors:
                (prior,) = substitute([prior], replacements(part, own))
                priors[y] = _given(prior, y)
            if values.dtype.kind != "f":
                # Whole numbers that several models have may have other bounds in each.
                limits = bounds_of(part, part.model[name], own)
                bounds[y] = list(pt.as_tensor([-np.inf, np.inf])) if y in bounds else limits
    for y in draws:
        pooled = np.concatenate(draws[y])
        if y not in priors:
            priors[y] = (
                _learned_whole(y, pooled, *bounds[y])
                if y in bounds
                else _learned(hypermodel, y, pooled)
            )
    return priors


def _given(prior: TensorVariable, y: TensorVariable) -> MissingPrior:
    batch = y.type.shape[: y.ndim - prior.owner.op.ndim_supp]
    prior = change_dist_size(prior, batch) if batch else prior
    return MissingPrior(pm.logp(prior, y, warn_rvs=False).sum(), prior)


def _learned(hypermodel: pm.Model, y: TensorVariable, draws: FloatArray) -> MissingPrior:
    """Student t variables in unconstrained space: in any dimension, a little wider than normal."""
    shape, flat = draws.shape[1:], draws.reshape(len(draws), -1)
    mean, scale, size = flat.mean(axis=0), flat.std(axis=0), flat.shape[1]
    scale = np.where(scale > 0, scale, 1.0)
    value = unconstrain(hypermodel, y, y)
    freedom = _LEAST_FREEDOM + size
    white, noise = (value.ravel() - mean) / scale, pm.StudentT.dist(freedom, shape=size)
    log_volume = np.log(scale).sum() - size * stats.t.logpdf(0, freedom)
    if 1 < size <= len(flat) / _DRAWS_FOR_EACH_DIMENSION:
        standard = (flat - mean) / scale
        factor = np.linalg.cholesky((standard.T @ standard + np.eye(size)) / (len(flat) + 1))
        white, noise = pt.dot(np.linalg.inv(factor), white), pt.dot(factor, noise)
        log_volume += np.log(np.diag(factor)).sum()
    log_density = -(freedom + 1) / 2 * pt.sum(pt.log1p(white**2 / freedom)) - log_volume
    draw = (mean + scale * noise).reshape(shape)
    if (transform := hypermodel.rvs_to_transforms[y]) is not None:
        log_density -= transform.log_jac_det(value, *y.owner.inputs).sum()
        draw = transform.backward(draw, *y.owner.inputs)
    return MissingPrior(log_density, draw)


def _learned_whole(
    y: TensorVariable, draws: FloatArray, lower: TensorVariable, upper: TensorVariable
) -> MissingPrior:
    """Independent logistic variables, rounded and then clipped to the bounds."""
    mean = draws.mean(axis=0)
    scale = np.maximum(draws.std(axis=0) * np.sqrt(3) / np.pi, _LEAST_SCALE)
    lower, upper = pt.ceil(lower), pt.floor(upper)
    below, above = (y - 0.5 - mean) / scale, (y + 0.5 - mean) / scale
    # F(b) - F(a) = F(b) (1 - F(a)) (1 - exp(a - b)), and a bound takes the whole tail beyond it.
    log_mass = (
        pt.switch(y < upper, -pt.softplus(-above), 0.0)
        + pt.switch(y > lower, -pt.softplus(below), 0.0)
        + pt.switch((y > lower) & (y < upper), np.log(-np.expm1(-1 / scale)), 0.0)
    )
    log_density = pt.switch((y >= lower) & (y <= upper), log_mass, -np.inf).sum()
    rounded = pt.floor(pm.Logistic.dist(mean, scale) + 0.5)
    return MissingPrior(log_density, pt.clip(rounded, lower, upper).astype(y.dtype))
