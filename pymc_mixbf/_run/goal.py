"""When to stop sampling."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_mixbf._records import Evidence, FloatArray

# Nominal seconds of sampling, after which a target with no time limit is given up.
MOST_WORK = 600.0


@dataclass(frozen=True)
class Goal:
    target_mcse: float | None
    max_seconds: float | None
    started: float = field(default_factory=time.monotonic)

    @property
    def is_set(self) -> bool:
        return self.target_mcse is not None or self.max_seconds is not None

    @property
    def seconds_left(self) -> float:
        if self.max_seconds is None:
            return np.inf
        return self.max_seconds - (time.monotonic() - self.started)

    def fraction(self, share: float) -> "Goal":
        """With this share of the time that is left."""
        return (
            self if self.max_seconds is None else Goal(self.target_mcse, share * self.seconds_left)
        )

    def is_met(self, error: float) -> bool:
        """By this largest error of a log Bayes factor."""
        return self.target_mcse is not None and error <= self.target_mcse

    def notes(self, evidence: Evidence, mass_errors: Sequence[float]) -> tuple[str, ...]:
        """Say why sampling stopped. The errors of the priors' masses do not fall with it."""
        if not self.is_set:
            return ()
        which = "largest MCSE of a log Bayes factor" if len(evidence.names) > 1 else "MCSE"
        error = worst_error(evidence.log_marginal, evidence.covariance)
        worst, estimated = f"The {which} is {error:.2g}.", np.isfinite(evidence.log_marginal)
        worst *= bool(estimated.sum() >= min(2, len(estimated)))
        if self.is_met(error) and estimated.all():
            return (f"Reached target_mcse={self.target_mcse:g}. {worst}",)
        if self.is_met(error) and estimated.any():
            cause = "a model has no estimate"
            return (f"Did not reach target_mcse={self.target_mcse:g}: {cause}. {worst}".strip(),)
        floor = float(np.linalg.norm(sorted(mass_errors)[-2:]))
        if self.target_mcse is not None and not self.is_met(floor):
            cause = "the mass of a prior is known less precisely, which sampling does not change"
            return (f"Did not reach target_mcse={self.target_mcse:g}: {cause}. {worst}",)
        missed = "" if self.target_mcse is None else f", short of target_mcse={self.target_mcse:g}"
        if self.max_seconds is not None:
            return (
                f"Stopped at the time limit, max_seconds={self.max_seconds:g}{missed}. {worst}",
            )
        return (f"Stopped at the limit on work{missed}. {worst} Pass max_seconds to go on longer.",)


def worst_error(log_marginal: FloatArray, covariance: FloatArray) -> float:
    """The largest error of a log Bayes factor between models that have one."""
    variance = np.diag(covariance)
    pairs = variance[:, None] + variance - 2 * covariance
    known = np.isfinite(variance)
    if (np.isfinite(log_marginal) & ~known).any():  # a model was never visited
        return np.inf
    if len(variance) == 1:  # a lone model's own error is then the one that is meant
        pairs = variance[:, None]
    return float(np.sqrt(pairs[np.ix_(known, known)].max(initial=0.0)))
