"""The sub-models of a PyMC model with optional terms."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_mixbf._backend import BatchFunction, evaluate, no_compiler
from pymc_mixbf._backend.graphs import substitute
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._compat import cached_property
from pymc_mixbf._declare import declare
from pymc_mixbf._declare.density import check_structure, likelihood
from pymc_mixbf._declare.describing import describe_priors
from pymc_mixbf._declare.forms import Built
from pymc_mixbf._declare.lowering import without_named_dims
from pymc_mixbf._declare.optional import term_of
from pymc_mixbf._declare.private import PrivateModel, private_copy, rewire
from pymc_mixbf._errors import ModelError
from pymc_mixbf._proposals.model import AdaptedModel
from pymc_mixbf._records import BoolArray, Candidate, Groups
from pymc_mixbf._run.fit import Fit
from pymc_mixbf._targets.posterior import data_groups, draws_dataset
from pymc_mixbf._terms.family import FULL, Marginals, Values, name_of
from pymc_mixbf._terms.hypermodel import flags_of, hypermodel_of
from pymc_mixbf._terms.laplace import laplace_marginals
from pymc_mixbf._terms.presence import Presence, check_reachable, declared_terms, fills, presences
from pymc_mixbf._terms.products import use_products
from pymc_mixbf._terms.space import Space


class SubModels:
    """See `Family`. By default every term is compared; `usual` names fewer.

    With `keeps_absent`, a single model's draws have the effects that it lacks, at zero.
    """

    exact = None

    def __init__(
        self,
        written: Built,
        terms: Any,
        usual: Sequence[str] | None = None,
        keeps_absent: bool = False,
    ) -> None:
        self.keeps_absent = keeps_absent
        with no_compiler(), pm.Model(model=None):
            self._written = written = without_named_dims(FULL, written)
            check_structure(FULL, written.model)
            self._model = model = private_copy(written.model, written.unrecorded)
            check_reachable(model)
        needs: dict[str, list[str]] = {}
        for term in declared_terms(model):
            needs.setdefault(term.name, []).extend(term.needs)
        if not needs:
            raise ModelError(
                "The model has no optional term that its likelihood depends on. Wrap each in "
                'optional, as in mean += mbf.optional("dose", slope * dose).'
            )
        self.space = Space.of(needs, terms, list(needs) if usual is None else usual)
        # A variable that a prior ties to others stays, so that theirs is that of the full model.
        self._integrated = self._presences([*model.observed_RVs, *model.potentials])
        full, smallest = self._declared(self.space.ends)
        self.ends = (
            replace(full, notes=(*written.notes, *full.notes), priors=describe_priors(model)),
            smallest,
        )

    def _presences(self, ends: Sequence[Variable], for_draws: bool = False) -> dict[str, Presence]:
        def value_of(variable: Variable) -> Any:
            return evaluate(substitute([variable], starts))[0]

        starts = {rv: pt.constant(x) for rv, x in self._starts.items()}
        with no_compiler():
            return presences(self._model, self.space, ends, value_of, for_draws)

    @cached_property
    def _starts(self) -> dict[Variable, Any]:
        """A valid value of each random variable, on its own scale."""
        model = self._model
        try:
            with no_compiler():
                layout, graphs = Layout.of(model), model.replace_rvs_by_values(model.basic_RVs)
            values = BatchFunction(layout.variables, graphs, layout.example).example
        except Exception:
            declare({FULL: model}, None)  # which names the cause
            raise
        return {rv: np.asarray(x, rv.dtype) for rv, x in zip(model.basic_RVs, values, strict=True)}

    @cached_property
    def _shared(self) -> tuple[str, ...]:
        """The variables that are the same in every model, and so may have an improper prior."""
        return tuple(
            rv.name
            for rv in self._model.free_RVs
            if not any(term_of(v) or v.name in self._integrated for v in ancestors([rv]))
        )

    @cached_property
    def _quick(self) -> PrivateModel:
        """The same density, in a graph that is quicker to evaluate."""
        with no_compiler(), pm.Model(model=None):
            model = private_copy(self._model, [d.name for d in self._model.deterministics])
            use_products(model)
        return model

    def _submodel(self, model: BoolArray) -> PrivateModel:
        lacking = [name for name, p in self._integrated.items() if not p.of(model).any()]
        with no_compiler(), pm.Model(model=None):
            copy = private_copy(self._quick)
            new = {copy[name]: pt.constant(self._starts[self._model[name]]) for name in lacking}
            off = [flag for flag, j in flags_of(copy, self.space).items() if not model[j]]
            rewire(copy, new | dict.fromkeys(off, pt.constant(np.False_)))
            return private_copy(copy, lacking)

    def _declared(self, models: BoolArray) -> list[Candidate]:
        named = {name_of(self.space, model): self._submodel(model) for model in models}
        try:
            return declare(named, None, shared=self._shared)
        except ModelError as error:
            cause, advice, _ = str(error).partition(", or declare it in every model")
            if advice:
                raise ModelError(f"{cause}, as all need that depend on a term.") from error
            raise

    def candidates(self, models: BoolArray) -> list[Candidate]:
        """Each is checked beside the smallest, whose data and improper priors it must have."""
        is_new = np.asarray(models.any(axis=1) & ~models.all(axis=1))
        beside = np.vstack([models[is_new], self.space.ends[1:]])
        new = iter(self._declared(beside) if is_new.any() else ())
        return [
            next(new) if wanted else self.ends[not model.any()]
            for model, wanted in zip(models, is_new, strict=True)
        ]

    def marginals(
        self, fit_full: Callable[[], Fit | None], is_large: bool, rng: np.random.Generator
    ) -> Marginals | None:
        """None unless one graph gives all the priors, and the full model has one smooth mode."""
        full, smallest = self.ends
        if full.log_prior_mass != smallest.log_prior_mass:
            return None
        if any(end.model is None or end.model.is_edited or end.warnings for end in self.ends):
            return None
        fit = fit_full()
        if fit is None or fit.warnings or not isinstance(adapted := fit.component, AdaptedModel):
            return None
        whole = adapted.whole
        if whole.density.black_box or not whole.has_gradient or adapted.may_hide_mass(rng):
            return None
        if adapted.target.remark or whole.has_plateau:  # such as labels that can switch
            return None
        hypermodel = hypermodel_of(adapted, self.space, self._integrated, rng)
        return None if hypermodel is None else laplace_marginals(hypermodel, is_large, rng)

    def draws(self, models: BoolArray, values: Values, chains: int) -> Groups:
        model, own, absent = self._model, {}, {}

        def filled(name: str, x: Any) -> Any:
            if name not in self._used:
                return x
            absent[name] = np.broadcast_to(~self._used[name].of(models).T, x.T.shape).T
            return np.where(absent[name], self._fills.get(name, 0), x)

        for rv in model.free_RVs:
            start = self._starts[rv]
            x = values.get(rv.name, np.zeros((len(models), *start.shape)))
            own[rv.name] = filled(rv.name, x).astype(start.dtype)
        derived = self._deterministics(models, *own.values())
        for variable, x in zip(model.deterministics, derived, strict=True):
            own[variable.name] = filled(variable.name, x).astype(x.dtype)
            parents = [v.name for v in ancestors([variable], model.basic_RVs) if v in self._starts]
            if variable.name not in absent and parents and all(name in absent for name in parents):
                lacks = np.all([absent[n].reshape(len(x), -1).all(axis=1) for n in parents], axis=0)
                absent[variable.name] = np.broadcast_to(lacks, x.T.shape).T
        shape = chains, len(models) // chains
        groups = {"posterior": draws_dataset(model, own, *shape), **data_groups(model)}
        groups = groups if self._written.present is None else self._written.present(groups)
        return groups | {"absent": draws_dataset(model, absent, *shape)}

    @cached_property
    def _used(self) -> dict[str, Presence]:
        return self._presences(likelihood(self._model), for_draws=True)

    @cached_property
    def _fills(self) -> dict[str, float]:
        return fills(self._model)

    @cached_property
    def _deterministics(self) -> BatchFunction:
        """Of the terms that a model has, and its free variables."""
        model, has = self._model, pt.tensor(dtype="bool", shape=(len(self.space),))
        free = {rv: rv.type() for rv in model.free_RVs}
        new = {flag: has[j] for flag, j in flags_of(model, self.space).items()}
        new |= {rv: pt.constant(self._starts[rv]) for rv in model.observed_RVs}
        with no_compiler():
            graphs = substitute(model.deterministics, free | new)
        example = [self.space.ends[0], *(self._starts[rv] for rv in free)]
        return BatchFunction([has, *free.values()], graphs, example)
