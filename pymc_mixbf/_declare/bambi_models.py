"""Bambi models. Bambi is never imported here: whoever has such a model has imported it."""

import copy
import sys
from typing import Any

import numpy as np
import pymc as pm

from pymc_mixbf._compat import bambi_parameters, bambi_response, make_trace, trace_groups
from pymc_mixbf._declare.counts import require_whole_numbers
from pymc_mixbf._declare.graphs import is_discrete
from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import Groups


def is_bambi(source: Any) -> bool:
    bambi = sys.modules.get("bambi")
    return bambi is not None and isinstance(source, bambi.Model)


def formula(source: Any) -> str:
    return "; ".join([source.formula.main, *source.formula.additionals])


def built_backend(name: str, source: Any) -> Any:
    """What holds the PyMC `model` behind a Bambi one, which stays unbuilt if it was."""
    if not source.built:
        source = copy.copy(source)
        try:
            with pm.Model(model=None):
                source.build()
        except Exception as error:
            raise ModelError(f"Bambi could not build model '{name}': {error}") from error
    model = source.backend.model
    response = np.asarray(bambi_response(source))
    for rv in filter(is_discrete, model.observed_RVs):
        # Further columns hold trials, bounds or weights.
        counts = response[:, 0] if response.ndim > rv.ndim else response
        require_whole_numbers(counts, f"'{rv.name}' in model '{name}'")
    return source.backend


def unrecorded(backend: Any) -> tuple[str, ...]:
    """What `fit` leaves out of a trace: the response's parameters at every row of the data."""
    parameters = backend.spec.family.likelihood.params
    return tuple(d.name for d in backend.model.deterministics if d.name in parameters)


def as_fitted(backend: Any, groups: Groups) -> Groups:
    """Draws as `fit` returns them: without offsets, and with the intercepts uncentred."""
    trace = make_trace({name: group.copy() for name, group in groups.items()})
    return trace_groups(
        backend._clean_results(trace, omit_offsets=True, include_response_params=False)
    )


def notes(name: str, source: Any) -> tuple[str, ...]:
    priors: dict[str, Any] = {}
    for label, parameter in bambi_parameters(source).items():
        terms = getattr(parameter, "terms", {label: parameter})
        priors |= {key: getattr(term, "prior", None) for key, term in terms.items()}
    defaults = [key for key, prior in priors.items() if getattr(prior, "auto_scale", False)]
    if not (source.auto_scale and defaults):
        return ()
    return (
        f"Model '{name}' has Bambi's default priors for {', '.join(defaults)}. Bambi scales its "
        "defaults to the data and the formula, and the Bayes factor depends on them. Choose them "
        "with `priors=`.",
    )
