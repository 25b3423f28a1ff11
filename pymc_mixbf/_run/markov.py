"""Markov chains on the hypermodel: NUTS, allocation steps or the user's own."""

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_mixbf._errors import ModelError
from pymc_mixbf._hypermodel.aligned import Aligned
from pymc_mixbf._hypermodel.assembly import Hypermodel
from pymc_mixbf._hypermodel.build import build_hypermodel
from pymc_mixbf._hypermodel.chain_evidence import chain_evidence
from pymc_mixbf._hypermodel.trace import Weighting
from pymc_mixbf._progress import activity, listed
from pymc_mixbf._proposals.model import AdaptedModel
from pymc_mixbf._records import Chain, Groups, Options
from pymc_mixbf._run.arguments import LEAST_DRAWS
from pymc_mixbf._run.fit import Fits, Stage
from pymc_mixbf._run.goal import Goal, worst_error
from pymc_mixbf._run.independence import Batches
from pymc_mixbf._run.sampler import Draws, weighting_of
from pymc_mixbf._stats.checks import tail_warnings
from pymc_mixbf.steps._chains import run_chains
from pymc_mixbf.steps._choose import Scheme, nuts_scheme, pymc_scheme

_MOST_DRAWS = 250_000  # in each chain, after which a target with no time limit is given up
_FIRST_TIMED_DRAWS = 100  # under a time limit, a short first round shows the pace
_MOST_GROWTH = 15  # of the draws in one round, since the error that plans it is itself rough
_SPARE = 0.7  # of the time left that a round is planned to take, since one that is cut is lost
_SELDOM_SWITCHES = (
    'The paper\'s scheme seldom switches models: use sampler="auto", or take more draws.'
)
_NOT_STARTED = (
    "The time ran out before the Markov chains had any draws, so these estimates are from the "
    "pilots' importance ratios. Call extend() to go on."
)


def _aligned_models(fits: Fits) -> list[AdaptedModel]:
    for fit in fits.fitted:
        if not isinstance(fit.component, AdaptedModel):
            raise ModelError(
                f"Model {fit.name!r} is not written in PyMC, so it cannot be part of a PyMC "
                "hypermodel. Use compare with the default sampler."
            )
    return [fit.component for fit in fits.fitted if isinstance(fit.component, AdaptedModel)]


def build(fits: Fits, options: Options, alpha: Any = None) -> Hypermodel:
    candidates, weighting = (
        [fit.candidate for fit in fits.fitted],
        weighting_of(fits, options, options.align, alpha),
    )
    return build_hypermodel(
        candidates, _aligned_models(fits), weighting, options, fits.rng(Stage.BUILD)
    )


def _scheme(fits: Fits, options: Options) -> Scheme:
    candidates = [fit.candidate for fit in fits.fitted]
    allocate = next((c.allocate for c in candidates if c.allocate is not None), None)
    if allocate is not None and options.sampler in ("gibbs", "auto"):
        if options.step is not None:
            raise ModelError("Epidemic models bring their own step methods. Leave out step=.")
        weighting = replace(weighting_of(fits, options, reference=False), remedy=_SELDOM_SWITCHES)
        sampler = allocate(candidates, weighting.log_offset, weighting.alpha.concentration)
        return Scheme(sampler, partial(_groups_of_weights, weighting))
    models = _aligned_models(fits)
    if options.align and options.sampler == "nuts" and any(model.dimension for model in models):
        return nuts_scheme(Aligned(models, weighting_of(fits, options, reference=True)), options)
    return pymc_scheme(build(fits, options), options)


def _groups_of_weights(weighting: Weighting, chain: Chain, _: np.random.Generator) -> Groups:
    return weighting.groups(chain[0]["alpha"], chain[0]["log_weight"], chain[1])


@dataclass(frozen=True)
class Chains:
    """See `Sampler`. With no `scheme`, the groups are from the user's own run."""

    fits: Fits
    options: Options
    groups: Groups | None = None
    scheme: Scheme | None = None
    pace: float = np.nan  # seconds for an iteration of every chain

    @property
    def _length(self) -> int:
        return 0 if self.groups is None else self.groups["posterior"].sizes["draw"]

    def _worst_error(self) -> float:
        assert self.groups is not None
        fitted = self.fits.fitted
        found = chain_evidence(self.groups, [fit.name for fit in fitted])[0]
        masses = np.diag([fit.candidate.log_prior_mass.error**2 for fit in fitted])
        return worst_error(found.log_marginal, found.covariance + masses)

    def next_round(self, goal: Goal) -> "Chains | None":
        timed, length, options = goal.max_seconds is not None, self._length, self.options
        if self.scheme is None:
            with activity(
                listed([fit.name for fit in self.fits.fitted]), "Building the hypermodel"
            ):
                return replace(self, scheme=_scheme(self.fits, options))
        if not length:
            draws = min(options.draws, _FIRST_TIMED_DRAWS) if timed else options.draws
            tune = min(options.tune, _FIRST_TIMED_DRAWS) if timed else options.tune
            return self._with_more(draws, tune)
        wanted = float(options.draws - length)
        if goal.is_set and not goal.is_met(error := self._worst_error()):
            ratio = error / (0.8 * goal.target_mcse) if goal.target_mcse else np.inf
            wanted = max(wanted, length * float(np.clip(ratio**2 - 1, 0.5, _MOST_GROWTH)))
        iterations = _SPARE * goal.seconds_left / self.pace
        tune = int(min(options.tune, iterations / 2))
        more = min(wanted, iterations - tune if timed else _MOST_DRAWS - length)
        return self._with_more(int(more), tune) if more >= max(LEAST_DRAWS, 0.1 * length) else None

    def extended(self, draws: int | None) -> "Chains":
        options = self.options
        chains = self if self.scheme else replace(self, scheme=_scheme(self.fits, options))
        return chains._with_more(draws or 3 * self._length or options.draws, options.tune)

    def _with_more(self, draws: int, tune: int) -> "Chains":
        """Each chain followed by a new one, which is tuned afresh."""
        assert self.scheme is not None
        started, rng = time.monotonic(), self.fits.rng(Stage.CHAINS, self._length)
        names = [fit.name for fit in self.fits.fitted]
        options = replace(self.options, draws=draws, tune=tune)
        groups = self.scheme.groups(run_chains(self.scheme, names, options, rng), rng)
        for name, old in (self.groups or {}).items():
            if "draw" in old.dims:
                both = xr.concat([old, groups[name]], "draw", data_vars="minimal")
                groups[name] = both.assign_coords(draw=np.arange(both.sizes["draw"]))
        return replace(self, groups=groups, pace=(time.monotonic() - started) / (draws + tune))

    def draws(self) -> Draws:
        if self.groups is None:
            pilots = Batches.start(self.fits, self.options).draws()
            return replace(pilots, warnings=[_NOT_STARTED])
        fitted = self.fits.fitted
        alignment = [
            fit.component.transport_description
            if self.options.align and isinstance(fit.component, AdaptedModel)
            else "none"
            for fit in fitted
        ]
        # An aligned chain has the pilot's mixture, and may miss what that misses.
        warnings = [
            w
            for fit in fitted
            if self.options.align and fit.pilot.is_heavy_tailed
            for w in tail_warnings(fit.name, fit.pilot)
        ]
        return Draws(
            self.groups, [fit.pilot.estimate for fit in fitted], {"alignment": alignment}, warnings
        )
