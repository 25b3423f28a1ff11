"""One model's estimate, which several comparisons may share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from pymc_mixbf._proposals.model import AdaptedModel
from pymc_mixbf._records import Candidate, Component, Estimate, FloatArray, Options, Outcome
from pymc_mixbf._run.fit import REPLICATES, Fit, Fits
from pymc_mixbf._run.goal import Goal
from pymc_mixbf._run.independence import Batches, Drawn
from pymc_mixbf._run.loop import Run
from pymc_mixbf._stats.checks import disagreement, tail_warnings, unseen_mass
from pymc_mixbf._stats.summary import RatioSummary

_LARGEST_BLOCK = 1 << 13  # ratios in a replicate that are held at once
_MOST_SECONDS = 30.0  # nominal, that refining one estimate may take


@dataclass(frozen=True)
class Solved:
    fit: Fit
    summary: RatioSummary

    @classmethod
    def borrowed(cls, candidate: Candidate, component: Any, summary: RatioSummary) -> "Solved":
        """With a component that was not fitted from scratch, and has no second estimate."""
        unchecked = Estimate(np.nan, np.nan)
        return cls(
            Fit(0, candidate, cast(Component, component), summary, 0.0, unchecked, ()), summary
        )

    @property
    def adapted(self) -> AdaptedModel | None:
        return self.fit.component if isinstance(self.fit.component, AdaptedModel) else None

    @property
    def log_marginal(self) -> Estimate:
        own, mass = self.summary.estimate, self.fit.candidate.log_prior_mass
        return Estimate(own.value - mass.value, float(np.hypot(own.error, mass.error)))

    @property
    def is_sound(self) -> bool:
        fit, summary = self.fit, self.summary
        return not (
            fit.warnings
            or fit.candidate.warnings
            or fit.candidate.doubt
            or tail_warnings("", summary)
            or unseen_mass("", summary, fit.check)
            or disagreement("", summary.estimate, fit.check, "")
        )

    def refined(self, error: float, rng: np.random.Generator) -> "Solved":
        component = self.fit.component

        def draw(size: int) -> FloatArray:
            return component.propose(size, [rng] * REPLICATES)

        return replace(self, summary=refined(self.summary, draw, error, component.cost))


def refined(
    summary: RatioSummary, draw: Callable[[int], FloatArray], error: float, cost: float
) -> RatioSummary:
    """With as many ratios again, until it has this error or has taken too long."""
    while summary.estimate.error > error and summary.count * cost < _MOST_SECONDS:
        for _ in range(max(1, summary.size // _LARGEST_BLOCK)):
            block = 1 << (min(summary.size, _LARGEST_BLOCK).bit_length() - 1)
            summary += RatioSummary.of(draw(min(block, summary.size & -summary.size)))
    return summary


def solved_alone(
    candidate: Candidate, options: Options, goal: Goal, seed: Sequence[int], near: Solved | None
) -> Solved | str:
    """As `compare` would, starting from the fit of any model that is `near`. Or why it failed."""
    if candidate.exact is not None and candidate.fit is not None:
        ratios = RatioSummary.of(np.full((REPLICATES, 1), candidate.exact))
        return Solved.borrowed(candidate, candidate.fit(np.random.default_rng(0)), ratios)
    start = near.adapted.start if near and near.adapted else None
    fits = Fits.start([candidate], np.random.SeedSequence(seed), goal, start)
    fits = fits.attempted(options.cores, goal)
    if not fits.fitted:
        return fits.failures[0]
    sampler = (
        Run(replace(fits, unfinished={}), replace(options, alpha_prior=None)).towards(goal).sampler
    )
    assert isinstance(sampler, Batches)
    ((fit, drawn),) = sampler.drawn.items()
    return Solved(fit, drawn.summary)


def assembled(
    parts: Sequence[tuple[Candidate, Solved | str]], options: Options, goal: Goal, seed: int
) -> Outcome:
    """The comparison of models that have each been solved."""
    results: dict[int, Fit | str] = {}
    drawn = {}
    for i, (candidate, part) in enumerate(parts):
        if isinstance(part, str):
            results[i] = part
        else:
            results[i] = fit = replace(part.fit, index=i, candidate=candidate)
            drawn[fit] = Drawn(part.summary, fit.pace)
    fits = Fits(tuple(candidate for candidate, _ in parts), np.random.SeedSequence(seed), results)
    fits = fits.advanced(options.cores, goal)  # which only raises, if every model failed
    return Run(fits, options, Batches(fits, options, drawn)).outcome(goal)
