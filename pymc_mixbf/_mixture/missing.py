"""Missing-data priors: the density of missing data while a model without them is current."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from pymc_mixbf._mixture.graphs import substitute, unconstrain
from pymc_mixbf._mixture.layout import MissingPrior, Part
from pymc_mixbf._mixture.variables import replacements
from pymc_mixbf._records import FloatArray

_DRAWS_FOR_EACH_DIMENSION = 10  # with fewer, correlations are not learned


def missing_priors(
    hypermodel: pm.Model, parts: Sequence[Part], variables: Sequence[dict[str, TensorVariable]]
) -> dict[TensorVariable, MissingPrior]:
    """The first prior that a model gives, or else one that mimics the posteriors (Section 3.2)."""
    priors: dict[TensorVariable, MissingPrior] = {}
    draws: dict[TensorVariable, list[FloatArray]] = {}
    for part, own in zip(parts, variables, strict=True):
        for name, prior in part.missing.items():
            y, values = own[name], part.draws[part.model.rvs_to_values[part.model[name]].name]
            draws.setdefault(y, []).append(values)
            if prior is not None and y not in priors:
                (prior,) = substitute([prior], replacements(part, own))
                priors[y] = _given(prior, y)
    return {y: priors.get(y) or _learned(hypermodel, y, np.concatenate(draws[y])) for y in draws}


def _given(prior: TensorVariable, y: TensorVariable) -> MissingPrior:
    batch = y.type.shape[: y.ndim - prior.owner.op.ndim_supp]
    prior = change_dist_size(prior, batch) if batch else prior
    return MissingPrior(pm.logp(prior, y, warn_rvs=False).sum(), prior)


def _learned(hypermodel: pm.Model, y: TensorVariable, draws: FloatArray) -> MissingPrior:
    """A normal distribution in unconstrained space."""
    shape, flat = draws.shape[1:], draws.reshape(len(draws), -1)
    mean, scale, size = flat.mean(axis=0), flat.std(axis=0), flat.shape[1]
    scale = np.where(scale > 0, scale, 1.0)
    value = unconstrain(hypermodel, y, y)
    white, noise = (value.ravel() - mean) / scale, pm.Normal.dist(shape=size)
    log_volume = np.log(scale).sum() + size / 2 * np.log(2 * np.pi)
    if 1 < size <= len(flat) / _DRAWS_FOR_EACH_DIMENSION:
        standard = (flat - mean) / scale
        factor = np.linalg.cholesky((standard.T @ standard + np.eye(size)) / (len(flat) + 1))
        white, noise = pt.dot(np.linalg.inv(factor), white), pt.dot(factor, noise)
        log_volume += np.log(np.diag(factor)).sum()
    log_density = -0.5 * pt.sum(white**2) - log_volume
    draw = (mean + scale * noise).reshape(shape)
    if (transform := hypermodel.rvs_to_transforms[y]) is not None:
        log_density -= transform.log_jac_det(value, *y.owner.inputs).sum()
        draw = transform.backward(draw, *y.owner.inputs)
    return MissingPrior(log_density, draw)
