"""The paper's equation (2): a mixture of the models, with a prior on the mixing weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.tensor import TensorVariable

from pymc_mixbf._backend.graphs import no_compiler
from pymc_mixbf._errors import ModelError
from pymc_mixbf._hypermodel.alpha import AlphaPrior
from pymc_mixbf._hypermodel.graphs import log_sum_exp, or_impossible, shielded, substitute
from pymc_mixbf._hypermodel.layout import Fit, Layout, MissingPrior, Part
from pymc_mixbf._hypermodel.missing import missing_priors
from pymc_mixbf._hypermodel.parts import aligned_parts, own_part, reference_part
from pymc_mixbf._hypermodel.priors import check_missing_priors
from pymc_mixbf._hypermodel.variables import declare_variables, replacements
from pymc_mixbf._records import Candidate, FloatArray, Options


def build_hypermodel(
    candidates: Sequence[Candidate],
    fits: Sequence[Fit],
    pilot: FloatArray,
    options: Options,
    alpha: Any = None,
    rng: np.random.Generator | None = None,
) -> pm.Model:
    """The hypermodel, with the allocation summed out.

    Component `i` integrates to the integral of the candidate's density over
    ``exp(log_offset[i])``. Offsets of `pilot` balance the models. Under the user's prior (`alpha`,
    a distribution, or else `options.alpha_prior`) they only divide out the prior mass, and there
    is no reference component, so that alpha is exactly the paper's.

    `rng` draws starting points and what is learned from them; the estimand does not depend on it.
    """
    rng = np.random.default_rng(0) if rng is None else rng
    for candidate in candidates:
        if candidate.model is None:
            raise ModelError(
                f"Model {candidate.name!r} is not written in PyMC, so it cannot be part of a PyMC "
                "hypermodel. Use compare with the default sampler."
            )
    balanced = alpha is None and options.alpha_prior is None
    masses = [candidate.log_prior_mass.value for candidate in candidates]
    log_offset = np.array(pilot if balanced else masses, dtype=float)
    for candidate, offset in zip(candidates, log_offset, strict=True):
        if not np.isfinite(offset):
            raise ModelError(
                f"Model {candidate.name!r} has no finite pilot estimate to balance it by. Leave "
                "it out, or use compare with the default sampler to see what is wrong with it."
            )

    if options.align:
        parts = aligned_parts(candidates, fits, rng)
        shared = {name for part in parts for name in part.draws}
        if balanced:
            parts.append(reference_part([part.label for part in parts]))
            log_offset = np.append(log_offset, 0.0)
    else:
        parts = [
            own_part(c, fit, options.shared, rng) for c, fit in zip(candidates, fits, strict=True)
        ]
        shared = set(options.shared)

    if alpha is not None:
        prior = AlphaPrior.of(alpha, len(parts), rng)
    else:
        given = np.ones(len(parts)) if options.alpha_prior is None else options.alpha_prior
        prior = AlphaPrior.dirichlet(np.asarray(given, dtype=float))
    with no_compiler():
        model = _assemble(parts, shared, prior, log_offset, options.align, balanced)
    check_missing_priors(model, rng)
    return model


def _assemble(
    parts: list[Part],
    shared: set[str],
    prior: AlphaPrior,
    log_offset: FloatArray,
    aligned: bool,
    balanced: bool,
) -> pm.Model:
    with pm.Model(model=None, coords={"component": [part.label for part in parts]}) as model:
        simplex = pm.distributions.transforms.simplex
        alpha = model.register_rv(
            prior.distribution, "alpha", dims=("component",), default_transform=simplex
        )
        variables = declare_variables(model, parts, shared)
        missing = missing_priors(model, parts, variables)
        terms = [_log_term(part, own, missing) for part, own in zip(parts, variables, strict=True)]
        # Every other component carries an idle model's prior mass, so its own must too.
        masses = np.array([part.log_prior_mass for part in parts])
        log_terms = pt.stack(terms) + (masses - log_offset)
        pm.Potential("mixture", log_sum_exp(pt.log(alpha) + log_terms))

        log_odds = np.log(prior.mean) + log_terms
        log_weight = log_odds - log_sum_exp(log_odds)
        pm.Deterministic("log_weight", log_weight, dims="component")
        pm.Deterministic("weight", pt.exp(log_weight), dims="component")

    model._mixbf_layout = Layout(
        tuple(parts), variables, missing, log_terms, log_offset, prior, aligned, balanced
    )
    return model


def _log_term(
    part: Part, own: dict[str, TensorVariable], missing: dict[TensorVariable, MissingPrior]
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
