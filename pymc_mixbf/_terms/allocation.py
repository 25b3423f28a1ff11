"""How many more draws each listed model gets, and the sample of the rest (Neyman 1934).

Work is counted in nominal seconds, so that runs repeat.
"""

import time
from dataclasses import dataclass, field

import numpy as np

from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf._run.goal import MOST_WORK, Goal
from pymc_mixbf._stats.checks import LEAST_ESS
from pymc_mixbf._terms.space import Space
from pymc_mixbf._terms.tally import Tally

# The most probable models, with the full and the smallest one, have Bayes factors as precise as
# those for inclusion. So many are every model of six terms.
FEATURED = 64
_FINE, _USUAL, _COARSE = 0.001, 0.02, 0.04  # errors of a log Bayes factor
# Nominal seconds that the first may take, and the second unless fitting took longer.
_FINE_SECONDS, _USUAL_SECONDS = 0.3, 5.0
_MARGIN = 0.85  # of the error, that a round aims at, so that stopping seldom depends on the draws
_MOST_GROWTH = 8  # in a round, since Sobol points often need fewer than the square law says
_FEWEST = (
    16  # ratios in a replicate; with fewer its mean is too skewed for the spread to be believed
)
_FEWEST_SECONDS = 0.25  # nominal, that those may take for one model
_NOTICEABLE = 1e-3  # share of a side, below which even a gross error in a model does little harm
_LEADING = 0.03  # share of a side, below which a skewed error is lost among many others
_MOST_SAMPLED = 1 << 19  # models, all of which a result keeps: up to 100 MB
_SPARE_DRAWS = 1.5  # times the effective draws that an error needs to be believed
_SPARE = 0.7  # of the time left that a round is planned to take


@dataclass(frozen=True)
class Strata:
    """The listed models, and last the sample of the rest."""

    sizes: FloatArray  # draws so far in each replicate
    costs: FloatArray  # nominal seconds for one more in each
    errors: FloatArray  # of the listed models alone, from sampling


def featured(tally: Tally) -> BoolArray:
    sizes = tally.listed.models.sum(axis=1)
    found = (sizes == 0) | (sizes == tally.listed.models.shape[1])
    found[tally.ranking[:FEATURED]] = True
    return found


def matters(space: Space, tally: Tally, share: float = _NOTICEABLE) -> BoolArray:
    """Which listed models are featured, or have more than this share of some side."""
    count, sides = len(tally.listed.models), space.distinct_sides(tally.models)
    return featured(tally) | np.any(
        [tally.shares(side)[1][:count] > share for side in sides], axis=0
    )


def variances(space: Space, tally: Tally, errors: FloatArray) -> FloatArray:
    """What each stratum adds to that of each log inclusion Bayes factor."""
    sides = space.distinct_sides(tally.models)
    odds = map(tally.odds, sides[::2], sides[1::2])
    return np.array([np.append(np.square(o.slopes * errors), o.sampled_variance) for o in odds])


def largest_spread(space: Space, tally: Tally) -> float:
    """Over the sides: one over the root of the sample's effective size."""
    count, sides = len(tally.listed.models), space.distinct_sides(tally.models)
    return max(float(np.linalg.norm(tally.shares(side)[1][count:])) for side in sides)


def worst_error(space: Space, tally: Tally) -> float:
    """Of an inclusion Bayes factor, or of one between featured models."""
    errors = np.nan_to_num(tally.listed.error)
    pair = np.square(np.sort(errors[featured(tally)])[-2:]).sum()
    return float(np.sqrt(max(pair, variances(space, tally, errors).sum(axis=1).max())))


@dataclass(frozen=True)
class Budget:
    goal: Goal
    fitting: float  # the work before the rounds
    started: float = field(default_factory=time.monotonic)

    def next_round(
        self, space: Space, tally: Tally, strata: Strata, work: float
    ) -> tuple[IntArray, int]:
        """The size of a new block for each listed model, and for the rest. Each is 0 or 2**k."""
        own = np.append(featured(tally) * 2 * np.square(strata.errors), 0.0)
        parts, spent = variances(space, tally, strata.errors), strata.sizes * strata.costs
        # For an error of 1, as multiples of the present sizes: by question, and for a model's own.
        unit = (
            np.sqrt(parts / np.maximum(spent, 1e-300)) * (np.sqrt(parts) @ np.sqrt(spent))[:, None]
        )
        aim = self._aim(float(np.maximum(unit.max(axis=0), own) @ spent))
        needed = unit[parts.sum(axis=1) > aim**2].max(axis=0, initial=0)
        growth = np.maximum(needed, own * (own > aim**2)) / (_MARGIN * aim) ** 2
        is_thin = np.append(matters(space, tally, _LEADING), False) & (2 * spent < _FEWEST_SECONDS)
        growth = np.maximum(growth, is_thin * _FEWEST / np.maximum(strata.sizes, 1))
        growth[-1] = max(growth[-1], _SPARE_DRAWS * LEAST_ESS * largest_spread(space, tally) ** 2)
        # Twice the size is reached by adding as many again, and more by starting afresh.
        multiple = 2 ** np.ceil(np.log2(np.clip(growth, 1, _MOST_GROWTH)))
        blocks = np.where(multiple > 2, multiple, multiple - 1) * strata.sizes
        blocks[-1] = 2 ** np.round(
            np.log2(np.clip(growth[-1] - 1, 0.25, 1) * max(strata.sizes[-1], 4))
        )
        blocks[-1] *= growth[-1] > 1 and len(tally.sampled.models) < _MOST_SAMPLED
        blocks = self._affordable(blocks, strata, work).astype(int)
        return blocks[:-1], int(blocks[-1])

    def _aim(self, unit_seconds: float) -> float:
        """`unit_seconds` would give an error of 1."""
        if self.goal.target_mcse is not None:
            return self.goal.target_mcse
        if self.goal.max_seconds is not None:
            return max(float(np.sqrt(unit_seconds / MOST_WORK / 1e3)), 1e-12)
        fine, usual = np.sqrt(
            unit_seconds / np.array([_FINE_SECONDS, max(_USUAL_SECONDS, self.fitting)])
        )
        return float(np.clip(fine, _FINE, np.clip(usual, _USUAL, _COARSE)))

    def _affordable(self, blocks: FloatArray, strata: Strata, work: float) -> FloatArray:
        """Listed models watch the clock themselves. The sample of the rest is drawn whole."""
        if self.goal.max_seconds is None:
            return blocks * (work - self.fitting < MOST_WORK)
        pace = (time.monotonic() - self.goal.started) / max(work, 1e-3)
        while blocks[-1] and blocks[-1] * strata.costs[-1] * pace > _SPARE * self.goal.seconds_left:
            blocks[-1] //= 2
        return blocks
