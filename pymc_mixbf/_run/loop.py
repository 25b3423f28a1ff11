"""The one run loop: fit, sample in rounds until the goal is met, and read the trace."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mixbf._hypermodel.evidence import Remarks, read_trace
from pymc_mixbf._hypermodel.trace import about_group, model_group, spread_over
from pymc_mixbf._progress import listed, showing
from pymc_mixbf._proposals.model import AdaptedModel
from pymc_mixbf._records import Candidate, Evidence, Groups, Options, Outcome
from pymc_mixbf._run.arguments import extension
from pymc_mixbf._run.draws import ModelDraws
from pymc_mixbf._run.fit import Fits
from pymc_mixbf._run.goal import Goal
from pymc_mixbf._run.independence import Batches
from pymc_mixbf._run.markov import Chains
from pymc_mixbf._run.sampler import Draws, Sampler
from pymc_mixbf._version import __version__
from pymc_mixbf._workers import OutOfTime, deadline, one_blas_thread


@dataclass(frozen=True)
class Run:
    fits: Fits
    options: Options
    sampler: Sampler | None = None  # None while no model has been fitted

    def towards(self, goal: Goal, extra: int | None = 0) -> "Run":
        """`extra` draws come first, whatever the goal. None is three times the work done."""
        fits = self.fits.advanced(self.options.cores, goal)
        if not fits.fitted:
            return replace(self, fits=fits)
        same = self.sampler is not None and fits is self.fits
        sampler = self.sampler if self.sampler is not None and same else self._sampler_for(fits)
        with suppress(OutOfTime), deadline(goal.seconds_left), one_blas_thread():
            if extra or (extra is None and same):
                sampler = sampler.extended(extra)
            while (goal.is_set or not same) and (following := sampler.next_round(goal)):
                sampler = following
        return Run(fits, self.options, sampler)

    def _sampler_for(self, fits: Fits) -> Sampler:
        options = self.options
        batched = (
            options.align and options.step is None and options.sampler in ("auto", "independence")
        )
        if batched or len(fits.fitted) < 2:
            return Batches.start(fits, options, self.sampler)
        return Chains(fits, options)

    def outcome(self, goal: Goal) -> Outcome:
        draws = Draws({}, []) if self.sampler is None else self.sampler.draws()

        def remarks(evidence: Evidence) -> Remarks:
            doubts = [c.doubt(evidence) for c in self.fits.candidates if c.doubt is not None]
            mass_errors = [fit.candidate.log_prior_mass.error for fit in self.fits.fitted]
            return doubts, goal.notes(evidence, mass_errors)

        sources = {fit.name: ModelDraws(self.fits, fit, self.options) for fit in self.fits.fitted}
        posteriors = {name: source.posterior for name, source in sources.items()}
        groups = _with_models(self.fits, draws)
        about = about_run(self.fits.candidates, self.fits.seed, isinstance(self.sampler, Chains))
        outcome = read_trace(groups | {"models": about_group(groups["models"], about)}, remarks)
        return replace(outcome, posteriors=posteriors, extend=self._extend, sources=sources)

    def _extend(self, *, progressbar: bool, **arguments: Any) -> Outcome:
        draws, goal = extension(**arguments)
        with showing(progressbar):
            return self.towards(goal, 0 if draws is None and goal.is_set else draws).outcome(goal)


def about_run(
    candidates: Sequence[Candidate], seed: np.random.SeedSequence, by_chains: bool = False
) -> dict[str, Any]:
    """What a report needs, beside the figures."""
    return {
        "version": __version__,
        "pymc": pm.__version__,
        "seed": np.asarray(seed.entropy, object).tolist(),
        "sampler": "chains" if by_chains else "independence",
        "is_exact": all(candidate.exact is not None for candidate in candidates),
        "priors": {candidate.name: candidate.priors for candidate in candidates},
    }


def _with_models(fits: Fits, draws: Draws) -> Groups:
    """The sampler's groups, and the one that says what the models are."""
    fitted, candidates = fits.fitted, fits.candidates
    masses = [fit.candidate.log_prior_mass for fit in fitted]
    aligned = [fit.component if isinstance(fit.component, AdaptedModel) else None for fit in fitted]
    columns = {
        "alignment": [""] * len(fitted),
        **draws.columns,
        "check_log_marginal": [
            c.value - m.value for c, m in zip(draws.checks, masses, strict=True)
        ],
        "check_mcse": [check.error for check in draws.checks],
        "log_prior_mass": [mass.value for mass in masses],
        "log_prior_mass_mcse": [mass.error for mass in masses],
        "backend": [model.whole.density.backend if model else "own" for model in aligned],
        "tried": [model.tried if model else "" for model in aligned],
    }
    blanks = {"alignment": "failed", "backend": "", "tried": ""}
    sampled = np.isin(np.arange(len(candidates)), [fit.index for fit in fitted])
    table = xr.Dataset(
        {k: ("model", spread_over(sampled, x, blanks.get(k, np.nan))) for k, x in columns.items()},
        {"model": np.array([c.name for c in candidates], object)},
    )
    warnings = [
        *fits.failures,
        *_gathered([(c.name, message) for c in candidates for message in c.warnings]),
        *(message for fit in fitted for message in fit.warnings),
        *draws.warnings,
    ]
    notes = _gathered([(c.name, note) for c in candidates for note in c.notes])
    absolute = not any(candidate.improper for candidate in candidates)
    return draws.groups | {"models": model_group(table, absolute, warnings, notes)}


def _gathered(messages: Sequence[tuple[str, str]]) -> list[str]:
    """Each message once, naming the models that it is about unless it does so itself."""
    about: dict[str, list[str]] = {}
    for name, message in messages:
        about.setdefault(message, []).append(name)
    return [
        message
        if all(repr(name) in message for name in names)
        else f"Model{'s' * (len(names) > 1)} {listed(names)}: {message}"
        for message, names in about.items()
    ]
