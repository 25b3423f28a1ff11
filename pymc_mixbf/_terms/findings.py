"""All that the result of a comparison of terms shows, and what it can still ask for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pymc_mixbf._records import BoolArray, Estimate, Groups
from pymc_mixbf._results.contrasts import Figure
from pymc_mixbf._terms.prior import PriorTotals
from pymc_mixbf._terms.space import Space
from pymc_mixbf._terms.tally import Tally


@dataclass(frozen=True)
class Inclusion:
    term: str
    log_bf: Figure
    log_odds: Figure  # after the data
    log_prior_odds: float


@dataclass(frozen=True)
class Findings:
    space: Space
    tally: Tally
    prior: PriorTotals
    prior_description: str
    size: float  # how many models the space has, or NaN if they were not counted
    absolute: bool  # False if marginal likelihoods hold only up to a constant common to all
    shape: tuple[int, int]  # chains and draws
    seed: int
    is_sampled: bool  # whether there are models that are not listed
    about: Mapping[str, Any]  # what a report needs, beside the figures
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def inclusion(self, matched: bool) -> list[Inclusion]:
        rows, k = [], int(matched)
        for j, sides in enumerate(self.space.sides(self.tally.models)[k].swapaxes(0, 1)):
            odds, (inside, outside) = (
                self.tally.log_odds(*sides),
                self.prior.log_sides[k, :, j].tolist(),
            )
            value, error = (
                odds.value - (inside - outside),
                np.hypot(odds.error, self.prior.error[k, j]),
            )
            figure = Figure(value, float(error)) if np.isfinite(value) else Figure(np.nan)
            rows.append(Inclusion(self.space.terms[j], figure, odds, inside - outside))
        return rows


class Source(Protocol):
    """What only the fitted models can give, and so a file cannot."""

    def estimate(self, model: BoolArray) -> tuple[Estimate, list[str]]:
        """The log marginal likelihood of a model that is not listed, with any warnings."""

    def posterior(self, model: BoolArray) -> Groups: ...

    def averaged(self) -> Groups:
        """With the groups "absent", as `Family.draws` has it, and "sample_stats"."""


@dataclass
class Extras:
    """What has been asked of the source so far. Models are by their tuples of terms."""

    estimates: dict[tuple[str, ...], Estimate] = field(default_factory=dict)
    posteriors: dict[tuple[str, ...], Groups] = field(default_factory=dict)
    averaged: Groups = field(default_factory=dict)
