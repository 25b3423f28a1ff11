"""The paper's equation (2): a mixture of the models, with a prior on the mixing weights."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.tensor import TensorVariable

from pymc_mixbf._backend.graphs import log_sum_exp, no_compiler, substitute
from pymc_mixbf._hypermodel.aligned import Aligned
from pymc_mixbf._hypermodel.assembly import Assembly, ComponentModel, Hypermodel, MissingPrior
from pymc_mixbf._hypermodel.graphs import or_impossible, shielded
from pymc_mixbf._hypermodel.missing import missing_priors
from pymc_mixbf._hypermodel.parts import aligned_parts, own_part
from pymc_mixbf._hypermodel.priors import check_missing_priors
from pymc_mixbf._hypermodel.trace import Weighting
from pymc_mixbf._hypermodel.variables import declare_variables, replacements
from pymc_mixbf._proposals.model import AdaptedModel
from pymc_mixbf._records import Candidate, Options


def build_hypermodel(
    candidates: Sequence[Candidate],
    fits: Sequence[AdaptedModel],
    weighting: Weighting,
    options: Options,
    rng: np.random.Generator,
) -> Hypermodel:
    """The hypermodel, with the allocation summed out.

    Component `i` integrates to the integral of the candidate's density over
    ``exp(log_offset[i])``. `rng` draws starting points and what is learned from them; the estimand
    does not depend on it.
    """
    aligned = Aligned(fits, weighting) if options.align else None
    if aligned:
        parts, shared = aligned_parts(aligned, rng), set(aligned.blocks)
    else:
        parts = [
            own_part(c, fit, options.shared, rng) for c, fit in zip(candidates, fits, strict=True)
        ]
        shared = set(options.shared)

    with no_compiler(), Hypermodel(model=None, coords={"component": weighting.labels}) as model:
        simplex, prior = pm.distributions.transforms.simplex, weighting.alpha
        alpha = model.register_rv(
            prior.distribution, "alpha", dims=("component",), default_transform=simplex
        )
        variables = declare_variables(model, parts, shared)
        missing = missing_priors(model, parts, variables)
        terms = [_log_term(part, own, missing) for part, own in zip(parts, variables, strict=True)]
        # Every other component carries an idle model's prior mass, so its own must too.
        masses = np.array([part.log_prior_mass for part in parts])
        log_terms = pt.stack(terms) + (masses - weighting.log_offset)
        pm.Potential("mixture", log_sum_exp(pt.log(alpha) + log_terms))

        log_odds = np.log(prior.mean) + log_terms
        log_weight = log_odds - log_sum_exp(log_odds)
        pm.Deterministic("log_weight", log_weight, dims="component")
        pm.Deterministic("weight", pt.exp(log_weight), dims="component")

    model._assembly = Assembly(tuple(parts), variables, missing, log_terms, weighting, aligned)
    check_missing_priors(model, rng)
    return model


def _log_term(
    part: ComponentModel,
    own: dict[str, TensorVariable],
    missing: dict[TensorVariable, MissingPrior],
) -> TensorVariable:
    """The density of the data and the model's missing data, times the priors of the rest."""
    model = part.model
    values = {rv: rv.type() for rv in model.free_RVs}
    values |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    scored = [*model.observed_RVs, *(model[name] for name in part.missing)]
    terms = list(model.potentials)
    if scored:
        terms += transformed_conditional_logp(scored, rvs_to_values=values, rvs_to_transforms={})

    new = replacements(part, {name: shielded(variable) for name, variable in own.items()})
    terms = substitute(terms, new | {values[rv]: new[rv] for rv in model.free_RVs})
    terms += [prior.log_density for y, prior in missing.items() if y not in own.values()]
    return or_impossible(sum((term.sum() for term in terms), pt.constant(0.0, dtype="float64")))
