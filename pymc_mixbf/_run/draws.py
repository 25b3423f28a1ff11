"""One fitted model's own draws, made when a result is first asked for them."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mixbf._backend import prior_draws
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._compat import cached_property
from pymc_mixbf._declare.pointwise import log_likelihood
from pymc_mixbf._errors import ModelError
from pymc_mixbf._proposals.adaptation import Adaptation
from pymc_mixbf._proposals.sources.starts import NoDensity
from pymc_mixbf._records import Groups, Options
from pymc_mixbf._run.fit import Fit, Fits, Stage
from pymc_mixbf._stats.checks import tail_warnings
from pymc_mixbf._stats.summary import RatioSummary
from pymc_mixbf._targets.posterior import posterior_groups
from pymc_mixbf._workers import one_blas_thread

_MOST_POSTERIOR_DRAWS = 10_000  # in each chain; `draws` beyond that are for the Bayes factor


@dataclass(frozen=True)
class ModelDraws:
    """See `DrawSource` for the methods."""

    fits: Fits
    fit: Fit
    options: Options

    @cached_property
    def _own(self) -> Groups:
        """The posterior in the variables of the PyMC model."""
        shape = self.options.chains, min(self.options.draws, _MOST_POSTERIOR_DRAWS)
        with one_blas_thread():
            return self.fit.component.posterior(*shape, self._rng(Stage.POSTERIOR))

    def _rng(self, stage: Stage) -> np.random.Generator:
        return self.fits.rng(stage, self.fit.index)

    def _presented(self, groups: Groups) -> Groups:
        present = self.fit.candidate.present
        return groups if present is None else present(groups)

    def posterior(self) -> Groups:
        return self._presented(self._own)

    def log_likelihood(self) -> xr.Dataset:
        candidate = self.fit.candidate
        if candidate.model is None or candidate.fit is not None:
            raise ValueError(
                f"Model {candidate.name!r} has no log-likelihood for each observation, only a "
                "joint one, since its observations depend on one another."
            )
        return log_likelihood(candidate.name, candidate.model, self._own)

    def prior_and_posterior(self, chains: int, draws: int) -> tuple[Groups, Groups, list[str]]:
        candidate, (first, second) = self.fit.candidate, self._rng(Stage.HYPOTHESES).spawn(2)
        if candidate.prior is None:
            raise ModelError(
                f"The prior of model {candidate.name!r} cannot be drawn from, since it is not "
                "written in PyMC. Declare the restricted model, and compare the two."
            )
        model = candidate.prior()
        warnings: list[str] = []
        with one_blas_thread():
            prior = _simulated(model, chains, draws, first) if candidate.prior_is_plain else None
            if prior is None:
                prior, warnings = _fitted(candidate.name, model, chains, draws, first)
            posterior = self.fit.component.posterior(chains, draws, second)
        return self._presented(prior), self._presented(posterior), warnings


def _simulated(model: pm.Model, chains: int, draws: int, rng: np.random.Generator) -> Groups | None:
    """None if some variable has no sampler, or its draws are beyond floating point."""
    layout, values = Layout.of(model), prior_draws(model, chains * draws, rng)
    if any(np.isnan(x).any() or (x == x[0]).all() for x in values.values()):
        return None
    x = layout.flatten([values[v.name] for v in layout.variables], chains * draws)
    return posterior_groups(model, layout, x, chains)


def _fitted(
    name: str, model: pm.Model, chains: int, draws: int, rng: np.random.Generator
) -> tuple[Groups, list[str]]:
    """A prior that had to be corrected is a posterior like any other, of no data."""
    adaptation = Adaptation(name, model, rng)
    try:
        adaptation.advance()
    except NoDensity as error:
        raise ModelError(f"The prior of model {name!r} cannot be drawn from: {error}") from error
    component = adaptation.component
    assert component is not None
    ratios = RatioSummary.of(component.trial.log_ratio.reshape(chains, -1))
    causes = [f"Model {name!r}: {message}" for message in component.warnings]
    causes = causes or tail_warnings(name, ratios)
    warnings = [f"The draws from the prior may miss part of it. {cause}" for cause in causes]
    return component.posterior(chains, draws, rng), warnings
