"""One fitted model's own draws, made when a result is first asked for them."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_mixbf._backend import prior_draws
from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._compat import cached_property
from pymc_mixbf._declare.pointwise import log_likelihood
from pymc_mixbf._errors import ModelError
from pymc_mixbf._proposals.adaptation import Adaptation
from pymc_mixbf._proposals.sources.starts import NoDensity
from pymc_mixbf._records import Candidate, Groups, Options
from pymc_mixbf._run.fit import Fit, Fits, Stage
from pymc_mixbf._stats.checks import tail_warnings
from pymc_mixbf._stats.summary import RatioSummary
from pymc_mixbf._targets.posterior import posterior_groups
from pymc_mixbf._workers import one_blas_thread

_MOST_POSTERIOR_DRAWS = 10_000  # in each chain; `draws` beyond that are for the Bayes factor

_FAR = 1e5  # a variable with an improper prior is moved so far, to see if a test depends on it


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

    def prior_and_posterior(
        self, chains: int, draws: int
    ) -> tuple[list[Groups], Groups, list[str]]:
        candidate, (first, second) = self.fit.candidate, self._rng(Stage.HYPOTHESES).spawn(2)
        if candidate.prior is None and candidate.prior_draws is None:
            raise ModelError(
                f"The prior of model {candidate.name!r} cannot be drawn from, since it is not "
                "written in PyMC. Declare the restricted model, and compare the two."
            )
        with one_blas_thread():
            posterior = self.fit.component.posterior(chains, draws, second)
            priors, warnings = _prior_draws(candidate, posterior, chains, draws, first)
        return list(map(self._presented, priors)), self._presented(posterior), warnings


def _prior_draws(
    candidate: Candidate, posterior: Groups, chains: int, draws: int, rng: np.random.Generator
) -> tuple[list[Groups], list[str]]:
    if candidate.prior_draws is not None:
        return candidate.prior_draws(chains, draws, rng), []
    assert candidate.prior is not None
    model, improper = candidate.prior(), sorted(candidate.improper)
    if candidate.prior_is_plain:
        typical = {name: posterior["posterior"][name].to_numpy()[0, 0] for name in improper}

        def simulated(starts: Mapping[str, Any]) -> Groups:
            return _simulated(model, improper, starts, chains, draws, copy.deepcopy(rng))

        if first := simulated(typical):
            others = [
                next(filter(_is_held, (simulated(typical | {name: x}) for x in side)), None)
                for name in improper
                for side in _far_values(typical[name], model.rvs_to_transforms[model[name]] is None)
            ]
            if all(others):
                return [first, *filter(None, others)], []
    prior, warnings = _fitted(candidate.name, model, chains, draws, rng)
    made = [
        name
        for name, v in model.named_vars.items()
        if any(x.name in improper for x in ancestors([v]))
    ]
    return [_without(prior, made)], warnings


def _far_values(x: Any, is_unbounded: bool) -> list[list[Any]]:
    """On each side, the farthest first. The nearer suits a variable that is a logarithm."""
    if not is_unbounded:
        return [[x * _FAR], [x / _FAR]]
    return [[x + sign * _FAR * (1 + np.abs(x)), x + sign * np.log(_FAR)] for sign in (1, -1)]


def _is_held(groups: Groups) -> bool:
    """Whether floating point holds the draws: none has overflowed, or shrunk to 0."""
    arrays = [x.to_numpy() for x in groups.get("posterior", {}).values()]
    return bool(arrays) and all(np.isfinite(x).all() and x.any() for x in arrays)


def _without(groups: Groups, names: Iterable[str]) -> Groups:
    return groups | {"posterior": groups["posterior"].drop_vars(list(names), errors="ignore")}


def _simulated(
    model: pm.Model,
    improper: Sequence[str],
    starts: Mapping[str, Any],
    chains: int,
    draws: int,
    rng: np.random.Generator,
) -> Groups:
    """Empty if a proper prior has no sampler, or its draws are beyond floating point."""
    model.rvs_to_initial_values.update({model[name]: x for name, x in starts.items()})
    layout, values = Layout.of(model), prior_draws(model, chains * draws, rng)
    drawn = [
        values[model.rvs_to_values[rv].name] for rv in model.free_RVs if rv.name not in improper
    ]
    if any(np.isnan(x).any() or (x == x[0]).all() for x in drawn):
        return {}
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
