"""Bambi models. Bambi is never imported here: whoever has such a model has imported it."""

import copy
import sys
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm

from pymc_mixbf._compat import bambi_parameters, bambi_response, make_trace, trace_groups
from pymc_mixbf._declare.counts import require_whole_numbers
from pymc_mixbf._declare.graphs import is_discrete
from pymc_mixbf._errors import ModelError
from pymc_mixbf._extras import has_changed
from pymc_mixbf._records import Groups

# What reading Bambi's internals raises once they change.
CHANGED = (AttributeError, LookupError, TypeError)


def is_bambi(source: Any) -> bool:
    bambi = sys.modules.get("bambi")
    return bambi is not None and isinstance(source, bambi.Model)


def formula(source: Any) -> str:
    with suppress(*CHANGED):
        return "; ".join([source.formula.main, *source.formula.additionals])
    return str(source.formula)


def built_backend(name: str, source: Any) -> Any:
    """What holds the PyMC `model` behind a Bambi one, which stays unbuilt if it was."""
    if not getattr(source, "built", False):
        source = copy.copy(source)
        try:
            with pm.Model(model=None):
                source.build()
        except Exception as error:
            raise ModelError(f"Bambi could not build model '{name}': {error}") from error
    try:
        discrete = list(filter(is_discrete, source.backend.model.observed_RVs))
        response = np.asarray(bambi_response(source) if discrete else ())
    except CHANGED as error:
        raise ModelError(f"Model '{name}' cannot be read: {has_changed('bambi', error)}") from error
    for rv in discrete:
        # Further columns hold trials, bounds or weights.
        counts = response[:, 0] if response.ndim > rv.ndim else response
        require_whole_numbers(counts, f"'{rv.name}' in model '{name}'")
    return source.backend


def unrecorded(backend: Any) -> tuple[str, ...]:
    """What `fit` leaves out of a trace: the response's parameters at every row of the data."""
    parameters = ()
    with suppress(*CHANGED):  # keeping them only takes memory
        parameters = backend.spec.family.likelihood.params
    return tuple(d.name for d in backend.model.deterministics if d.name in parameters)


def as_fitted(backend: Any, groups: Groups) -> Groups:
    """Draws as `fit` returns them: without offsets, and with the intercepts uncentred."""
    trace = make_trace({name: group.copy() for name, group in groups.items()})
    try:
        return trace_groups(
            backend._clean_results(trace, omit_offsets=True, include_response_params=False)
        )
    except CHANGED as error:
        warnings.warn(
            "Draws are taken to be those of the PyMC model behind the Bambi one, whose intercepts "
            "are at the means of the predictors. They do not suit Bambi's `predict`, and its fits "
            f"do not suit `fits=`. The cause: {has_changed('bambi', error)}",
            stacklevel=2,
        )
        return groups


def _default_priors(source: Any) -> list[str]:
    priors: dict[str, Any] = {}
    for label, parameter in bambi_parameters(source).items():
        terms = getattr(parameter, "terms", {label: parameter})
        priors |= {key: getattr(term, "prior", None) for key, term in terms.items()}
    defaults = [key for key, prior in priors.items() if getattr(prior, "auto_scale", False)]
    return defaults if source.auto_scale else []


def notes(name: str, source: Any) -> tuple[str, ...]:
    try:
        defaults = _default_priors(source)
    except CHANGED:
        defaults = ["any term that was given no prior"]
    if not defaults:
        return ()
    return (
        f"Model '{name}' has Bambi's default priors for {', '.join(defaults)}. Bambi scales its "
        "defaults to the data and the formula, and the Bayes factor depends on them. Choose them "
        "with `priors=`.",
    )
