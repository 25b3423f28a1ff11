"""How precise a model's estimate is meant to be, which decides how much fitting pays."""

from dataclasses import dataclass

import numpy as np

from pymc_mixbf._records import AIMED_ERROR

FINE_ERROR = 0.0007  # of one model, so that a log Bayes factor has the three decimals shown
FINE_SECONDS = 0.4  # nominal, that one model may take for it, so that a pair takes under a second
WORTHWHILE_ERROR = 0.004  # if that time would leave more, no further decimal is gained by it


@dataclass(frozen=True)
class Precision:
    """By default `FINE_ERROR` if `FINE_SECONDS` come near to it, and otherwise `AIMED_ERROR`."""

    wanted: float | None = None  # the error that `target_mcse` asks of one model

    def error(self, variance: float, cost: float) -> float:
        """The least that a run may have, if one proposal has this relative variance and cost."""
        affordable = np.sqrt(variance * cost / FINE_SECONDS)
        return self.wanted or float(np.clip(affordable, FINE_ERROR, AIMED_ERROR))

    def tolerance(self, variance: float, cost: float) -> float:
        """The error against which missed mass is judged. A run may well beat a loose target."""
        return min(self.error(variance, cost), Precision().error(variance, cost))

    def seconds(self, variance: float, cost: float) -> float:
        """Nominal, that the run will take."""
        error = self.error(variance, cost)
        aim = error if self.wanted or error < WORTHWHILE_ERROR else AIMED_ERROR
        return variance * cost / aim**2
