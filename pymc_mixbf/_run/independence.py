"""The default sampler: independent proposals in batches, all of which enter the estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mixbf._hypermodel.alpha_chain import alpha_chain, proposal_group
from pymc_mixbf._progress import activity, listed
from pymc_mixbf._records import Options
from pymc_mixbf._run import plan
from pymc_mixbf._run.blocks import draw_more
from pymc_mixbf._run.fit import REPLICATES, Fit, Fits, Stage
from pymc_mixbf._run.goal import MOST_WORK, Goal
from pymc_mixbf._run.sampler import Draws, weighting_of
from pymc_mixbf._stats.checks import tail_warnings, unseen_mass
from pymc_mixbf._stats.summary import RatioSummary

_SPARE = 0.7  # of the time left that a round is planned to take, since one that is cut is lost
_KEPT_PILOT = 4  # a pilot is kept if it is so near in size: a far smaller Sobol set would add error


@dataclass(frozen=True)
class Drawn:
    summary: RatioSummary
    pace: float  # seconds on the clock for a proposal
    is_pilot: bool = False


@dataclass(frozen=True)
class Batches:
    """See `Sampler`."""

    fits: Fits
    options: Options
    drawn: Mapping[Fit, Drawn]

    @classmethod
    def start(cls, fits: Fits, options: Options, earlier: object = None) -> "Batches":
        """From the pilots, and what an `earlier` sampler drew for fits that are unchanged."""
        kept = earlier.drawn if isinstance(earlier, Batches) else {}
        return cls(
            fits, options, {f: kept.get(f) or Drawn(f.pilot, f.pace, True) for f in fits.fitted}
        )

    def next_round(self, goal: Goal) -> "Batches | None":
        sizes = self._sizes_towards(goal) if goal.is_set else self._usual_sizes()
        return self._with_more(sizes) if any(sizes) else None

    def _usual_sizes(self) -> list[int]:
        rows = [(fit, d.summary, d.is_pilot) for fit, d in self.drawn.items()]
        return plan.usual_sizes(rows, self.options.chains * self.options.draws)

    def _sizes_towards(self, goal: Goal) -> list[int]:
        """More proposals for the models whose errors are largest."""
        drawn = self.drawn.items()
        errors = np.array([d.summary.estimate.error for _, d in drawn])
        limit = errors.max() / 4 if goal.target_mcse is None else goal.target_mcse / np.sqrt(2)
        # The error of a prior's mass does not fall with sampling.
        masses = np.array([fit.candidate.log_prior_mass.error for fit, _ in drawn])
        limits = np.sqrt(np.maximum(limit**2 - masses**2, masses**2 / 16))
        worst = float(np.linalg.norm(np.sort(np.hypot(errors, masses))[-2:]))
        needy = [d.is_pilot for _, d in drawn] | ((errors > limits) & (not goal.is_met(worst)))
        if goal.max_seconds is None:
            seconds = MOST_WORK - sum(d.summary.count * fit.component.cost for fit, d in drawn)
            paces = [fit.component.cost for fit, _ in drawn]
        else:
            seconds, paces = _SPARE * goal.seconds_left, [d.pace for _, d in drawn]
        share = max(seconds, 0.0) / max(1, needy.sum()) / REPLICATES
        return [
            plan.size_towards(fit, d.summary, d.is_pilot, error, share / pace) if wanted else 0
            for (fit, d), error, pace, wanted in zip(drawn, limits, paces, needy, strict=True)
        ]

    def extended(self, draws: int | None) -> "Batches":
        batches, share = self, 3.0 if draws is None else draws / self.options.draws
        if any(d.is_pilot for d in self.drawn.values()):
            sizes = [
                n * d.is_pilot
                for n, d in zip(self._usual_sizes(), self.drawn.values(), strict=True)
            ]
            return self._with_more(sizes)
        blocks = [plan.multiple(fit, d.summary, share) for fit, d in self.drawn.items()]
        for block in zip(*blocks, strict=True):
            batches = batches._with_more(block)
        return batches

    def _with_more(self, sizes: Sequence[int]) -> "Batches":
        """`sizes` more proposals in each replicate, each a power of two or 0."""
        drawn, wanted = dict(self.drawn), dict[Fit, int]()
        kept: dict[Fit, RatioSummary] = {}
        for (fit, old), size in zip(self.drawn.items(), sizes, strict=True):
            if old.is_pilot and size == fit.pilot.size:
                drawn[fit] = replace(old, is_pilot=False)
            elif size:
                wanted[fit] = size
                if not (old.is_pilot and size > _KEPT_PILOT * fit.pilot.size):
                    kept[fit] = old.summary
        if wanted:
            with activity(listed([fit.name for fit in wanted]), "Sampling"):
                more = draw_more(self.fits, wanted, kept, self.options.cores)
            drawn |= {fit: Drawn(summary, pace) for fit, (summary, pace) in more.items()}
        return replace(self, drawn=drawn)

    def draws(self) -> Draws:
        summaries = [drawn.summary for drawn in self.drawn.values()]
        weighting = weighting_of(self.fits, self.options, reference=True)
        checks, proposals = [fit.check for fit in self.drawn], proposal_group(weighting, summaries)
        shape = self.options.chains, self.options.draws
        groups = alpha_chain(weighting, summaries, shape, self.fits.rng(Stage.ALPHA))
        columns: dict[str, list[Any]] = {
            "proposals": [summary.count for summary in summaries],
            "ess": [summary.ess for summary in summaries],
            "pareto_k": [summary.pareto_k for summary in summaries],
            "alignment": [fit.component.description for fit in self.drawn],
        }
        warnings = [
            message
            for fit, summary in zip(self.drawn, summaries, strict=True)
            for message in tail_warnings(fit.name, summary)
            or unseen_mass(fit.name, summary, fit.check)
        ]
        return Draws(groups | {"proposals": proposals}, checks, columns, warnings)
