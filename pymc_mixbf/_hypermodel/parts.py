"""The components of the mixture as models of their own: aligned, or as the user wrote them."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.traversal import ancestors

from pymc_mixbf._backend import no_compiler
from pymc_mixbf._backend.graphs import log_sum_exp
from pymc_mixbf._declare.markers import role
from pymc_mixbf._declare.mass import prior_mass
from pymc_mixbf._declare.private import private_copy
from pymc_mixbf._declare.probe import Probe
from pymc_mixbf._errors import ModelError
from pymc_mixbf._hypermodel.aligned import Aligned
from pymc_mixbf._hypermodel.assembly import ComponentModel, Point
from pymc_mixbf._hypermodel.graphs import or_impossible, shielded, unconstrainer
from pymc_mixbf._proposals.model import AdaptedModel
from pymc_mixbf._records import Candidate

_DRAWS = 400  # enough to learn a mass matrix, or a missing-data prior
_STARTS = 64


def aligned_parts(aligned: Aligned, rng: np.random.Generator) -> list[ComponentModel]:
    """Models whose parameters are the first coordinates of one standard normal vector.

    The vector is cut wherever a model ends, so that this is the paper's hypermodel with shared
    parameters, and the same samplers serve. The reference is the standard normal itself.
    """
    parts = []
    for fit in aligned.models:
        blocks = aligned.blocks.items()
        sizes = {name: at.stop - at.start for name, at in blocks if at.stop <= fit.dimension}
        with pm.Model(model=None) as model:
            pieces = [pm.Normal(name, shape=size) for name, size in sizes.items()]
            pm.Potential("log_ratio", _log_ratio(fit, pieces))
        draws = {name: rng.standard_normal((_STARTS, size)) for name, size in sizes.items()}
        parts.append(ComponentModel(fit.name, model, draws))
    helpers = aligned.weighting.labels[len(parts) :]
    return [*parts, *(ComponentModel(label, pm.Model(model=None), {}) for label in helpers)]


def _log_ratio(fit: AdaptedModel, pieces: list[pt.TensorVariable]) -> pt.TensorVariable:
    """Averaged over u and -u, which keeps the integral and removes skewness."""
    if not pieces:
        return pt.constant(np.float64(fit.trial.log_marginal))
    u = pt.concatenate(pieces)
    here, opposite = (or_impossible(fit.transport.graph(shielded(x))) for x in (u, -u))
    return log_sum_exp(pt.stack([here, opposite])) - np.log(2)


def own_part(
    candidate: Candidate, fit: AdaptedModel, shared: Sequence[str], rng: np.random.Generator
) -> ComponentModel:
    """The model as it was declared, with draws from its posterior."""
    model: pm.Model = candidate.model
    if any(hasattr(rv.type, "dims") for rv in model.basic_RVs):
        raise ModelError(
            f"Model {candidate.name!r} uses pymc.dims, which align=False does not support. Use "
            "the default, align=True."
        )
    # The imputed part of a vector has no density of its own: it is missing data.
    imputed = [rv.name for rv in model.free_RVs if isinstance(rv.owner.op, PartialObservedRV)]
    return ComponentModel(
        candidate.name,
        model,
        _unconstrained_draws(model, fit, rng),
        missing=dict.fromkeys(imputed) | dict(candidate.missing),
        log_prior_mass=_log_idle_mass(candidate, shared),
    )


def _log_idle_mass(candidate: Candidate, shared: Sequence[str]) -> float:
    """Idle variables follow their distributions; a prior potential acts only while current."""
    model: pm.Model = candidate.model
    if not candidate.log_prior_mass.value and not any(role(p) == "prior" for p in model.potentials):
        return 0.0
    with no_compiler():
        bare = private_copy(model)
        bare.potentials.clear()
        parents = set(ancestors(bare.free_RVs))
        bare.observed_RVs = [rv for rv in bare.observed_RVs if rv in parents]
        try:
            return prior_mass(Probe(candidate.name, bare), shared).total.value
        except ModelError as error:
            raise ModelError(
                f"Model {candidate.name!r} has a prior that only a potential makes proper, so "
                "there is no distribution for it to follow while the model is idle. Give it one, "
                "or use the default, align=True."
            ) from error


def _unconstrained_draws(model: pm.Model, fit: AdaptedModel, rng: np.random.Generator) -> Point:
    if not model.free_RVs:
        return {}
    posterior = fit.posterior(1, _DRAWS, rng)["posterior"]
    draws = {rv.name: posterior[rv.name].to_numpy()[0] for rv in model.free_RVs}
    values = unconstrainer(model, {name: x[0] for name, x in draws.items()})(*draws.values())
    # A draw can round onto the edge of its support.
    usable = np.all([np.isfinite(x).reshape(len(x), -1).all(axis=1) for x in values], axis=0)
    return {
        v.name: x[usable].astype(v.dtype) for v, x in zip(model.value_vars, values, strict=True)
    }
