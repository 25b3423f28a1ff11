"""`Linear`, and how it enters a comparison of models or of terms."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_mixbf._compat import cached_property
from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import BoolArray, Candidate, FloatArray, Groups, Observations
from pymc_mixbf._terms.family import Values, name_of
from pymc_mixbf._terms.formulas import needs_of
from pymc_mixbf._terms.space import Space
from pymc_mixbf.defaults._component import fit_linear
from pymc_mixbf.defaults._design import Design
from pymc_mixbf.defaults._formula import Formula
from pymc_mixbf.defaults._marginals import LinearMarginals
from pymc_mixbf.defaults._priors import checked_scale


@dataclass(frozen=True)
class Linear:
    """Regression, ANOVA, ANCOVA or repeated measures on a DataFrame, under the default priors.

    Pass it to `compare_terms`, or several to `compare` or a study. Numeric columns are covariates,
    and the rest are factors, as is ``C(column)``. The intercept is flat and the noise has
    Jeffreys's prior, so there are Bayes factors but no marginal likelihoods. Posteriors have
    ``Intercept``, ``sigma``, each term's effects under its name, and their relative variance
    ``g_<term>``, or ``g_covariates``.

    Parameters
    ----------
    formula
        As in Bambi or lme4, such as ``"RT ~ shape * color + (shape + color|ID)"``. Each term within
        a group has a variance of its own, with no correlations.
    fixed, random, covariate
        The prior scales of factors, of terms within groups, and of covariates. BayesFactor calls
        them ``rscaleFixed``, ``rscaleRandom`` and ``rscaleCont``.
    """

    formula: str
    _: KW_ONLY
    fixed: float = 0.5
    random: float = 1
    covariate: float = 2**0.5 / 4

    def __post_init__(self) -> None:
        Formula.parse(self.formula)
        self._scales()

    @property
    def __name__(self) -> str:
        """That of a model which is given none."""
        return self.formula

    def _scales(self) -> dict[str, float]:
        kinds = "fixed", "random", "covariate"
        return {kind: checked_scale(kind, getattr(self, kind)) for kind in kinds}

    def _candidate(self, name: str, data: Any) -> Candidate:
        try:
            design = Design.of(Formula.parse(self.formula), data)
        except ModelError as error:
            raise ModelError(f"In model {name!r}: {error}") from error
        every = np.ones(len(design.blocks), bool)
        return _candidate(name, LinearMarginals(design, self._scales(), every), every)

    def _family(self, data: Any, terms: Any) -> "LinearFamily":
        formula = Formula.parse(self.formula)
        parts = {t.name: (frozenset(t.group), frozenset(t.columns)) for t in formula.terms}
        space = Space.of(needs_of(parts), terms, [t.name for t in formula.terms if not t.group])
        vary = np.array([term.name in space.terms for term in formula.terms])
        return LinearFamily(space, LinearMarginals(Design.of(formula, data), self._scales(), vary))


def _candidate(name: str, marginals: LinearMarginals, model: BoolArray) -> Candidate:
    design = marginals.design
    return Candidate(
        name,
        fit=partial(fit_linear, marginals, model),
        observations=((Observations(design.response, design.y, discrete=False),),),
        improper=frozenset({"Intercept", "sigma"}),
        jeffreys={"Intercept": False, "sigma": True},
        notes=design.notes,
        priors=marginals.priors(model),
        prior_draws=partial(marginals.prior_draws, model),
    )


@dataclass(frozen=True)
class LinearFamily:
    """See `Family`."""

    space: Space
    linear: LinearMarginals

    keeps_absent = False

    @cached_property
    def ends(self) -> list[Candidate]:
        return self.candidates(self.space.ends)

    @property
    def exact(self) -> Callable[[BoolArray], FloatArray] | None:
        return self.linear.of_regressions if self.linear.is_regression else None

    def candidates(self, models: BoolArray) -> list[Candidate]:
        return [_candidate(name_of(self.space, model), self.linear, model) for model in models]

    def marginals(self, fit_full: Any, is_large: bool, rng: np.random.Generator) -> LinearMarginals:
        return self.linear

    def draws(self, models: BoolArray, values: Values, chains: int) -> Groups:
        return self.linear.draws(models, values, chains)
