"""What the run loop needs of a sampler, and the weighting of the hypermodel that it samples."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pymc_mixbf._hypermodel.alpha import AlphaPrior
from pymc_mixbf._hypermodel.trace import Weighting, reference_label
from pymc_mixbf._records import Estimate, Groups, Options
from pymc_mixbf._run.fit import Fits, Stage
from pymc_mixbf._run.goal import Goal

_ALIGN = (
    "With align=False an idle model's parameters seldom fit the data: use the default, "
    "align=True, or take many more draws."
)
_BALANCE = "Leave out alpha_prior, so that the models are balanced, or take more draws."


@dataclass(frozen=True)
class Draws:
    """A sampler's part of the trace. Lists have an entry for each fitted model."""

    groups: Groups
    checks: list[Estimate]  # a second estimate of each integral
    columns: dict[str, list[Any]] = field(default_factory=dict)  # of the diagnostics table
    warnings: list[str] = field(default_factory=list)


class Sampler(Protocol):
    """The draws so far. Its methods return a new sampler, and leave this one as it is."""

    def draws(self) -> Draws: ...

    def next_round(self, goal: Goal) -> "Sampler | None":
        """With more draws towards the goal. None if there is no need of them, or no time."""

    def extended(self, draws: int | None) -> "Sampler":
        """With the work of so many more draws in each chain: by default, three times that done."""


def weighting_of(fits: Fits, options: Options, reference: bool, alpha: Any = None) -> Weighting:
    """The models balanced by their pilots, with the reference if there may be one.

    Under the user's prior (`alpha`, a distribution, or else `options.alpha_prior`) the offsets only
    divide out the prior mass, and there is no reference, so that alpha is exactly the paper's.
    """
    labels, remedy = [fit.name for fit in fits.fitted], None if options.align else _ALIGN
    if alpha is None and options.alpha_prior is None:
        offsets = [fit.pilot.estimate.value for fit in fits.fitted] + [0.0] * reference
        labels += [reference_label(labels)] * reference
        prior = AlphaPrior.dirichlet(np.ones(len(labels)))
        return Weighting(tuple(labels), np.array(offsets), prior, remedy)
    masses = np.array([fit.candidate.log_prior_mass.value for fit in fits.fitted])
    if options.alpha_prior is None:
        prior = AlphaPrior.of(alpha, len(labels), fits.rng(Stage.ALPHA))
    else:
        prior = AlphaPrior.dirichlet(options.alpha_prior[[fit.index for fit in fits.fitted]])
    return Weighting(tuple(labels), masses, prior, remedy or _BALANCE)
