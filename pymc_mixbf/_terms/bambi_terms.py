"""The terms of a Bambi model, made optional in the PyMC model behind it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_mixbf._compat import bambi_parameters
from pymc_mixbf._declare.bambi_models import CHANGED
from pymc_mixbf._declare.forms import Built, build
from pymc_mixbf._declare.optional import Term, marked
from pymc_mixbf._declare.private import private_copy, rewire
from pymc_mixbf._errors import ModelError
from pymc_mixbf._extras import has_changed
from pymc_mixbf._terms.family import FULL
from pymc_mixbf._terms.formulas import factor_notes, needs_of
from pymc_mixbf._terms.submodels import SubModels


@dataclass(frozen=True)
class _BambiTerm:
    name: str
    variable: str  # that holds its effects in the PyMC model
    parameter: str  # of the response's distribution
    group: str
    columns: frozenset[str]
    notes: list[str]


def bambi_submodels(source: Any, chosen: Any) -> SubModels:
    """Each has the full model's priors, coding and centring, with the other effects at zero."""
    built = build(FULL, source, None)
    assert isinstance(built, Built)
    with pm.Model(model=None):
        model = private_copy(built.model)
    try:
        terms = sorted(_terms(source), key=lambda term: (bool(term.group), len(term.columns)))
        variables = [model[term.variable] for term in terms]
    except CHANGED as error:
        raise ModelError(
            f"The model's terms cannot be read: {has_changed('bambi', error)}"
        ) from error
    if not terms:
        raise ModelError("The formula has no term to compare. Give it some predictors.")
    needs = needs_of({t.name: ((t.parameter, t.group), t.columns) for t in terms})
    marks = (Term(term.name, needs[term.name]) for term in terms)
    rewire(model, {v: marked(mark, v) for v, mark in zip(variables, marks, strict=True)})
    notes = (*built.notes, *(note for term in terms for note in term.notes))
    usual = [term.name for term in terms if not term.group]
    return SubModels(replace(built, model=model, notes=notes), chosen, usual, keeps_absent=True)


def _terms(source: Any) -> Iterator[_BambiTerm]:
    for label, parameter in bambi_parameters(source).items():
        for term in getattr(parameter, "terms", {}).values():
            if term.kind == "offset" or (term.kind == "intercept" and "|" not in term.name):
                continue
            own = term.term  # that of formulae
            group = own.factor.name if hasattr(own, "factor") else ""
            components = getattr(own.expr if group else own, "components", ())
            columns = frozenset(str(component.name) for component in components)
            is_column = term.kind == "numeric" and own.name in source.data and not group
            # Two values give the same model either way.
            notes = factor_notes(own.name, np.ravel(term.data), 3) if is_column else []
            yield _BambiTerm(term.name, term.alias or term.name, label, group, columns, notes)
