"""The range of values over which each discrete coordinate is summed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_mixbf._declare.support import fixed_value
from pymc_mixbf._records import FloatArray
from pymc_mixbf._targets.model import ModelTarget

_NEGLIGIBLE = -25.0  # log of a value's mass over that of the value drawn: far below any MCSE
_LADDER = 2.0 ** np.arange(24)  # distances beyond an end at which mass is looked for


@dataclass(frozen=True)
class Window:
    """The least and greatest value that is summed over, for each discrete coordinate."""

    low: FloatArray
    high: FloatArray

    @classmethod
    def of_prior(cls, target: ModelTarget) -> "Window":
        values = np.vstack([target.layout.start, target.prior])[:, target.discrete]
        return cls(np.nanmin(values, axis=0), np.nanmax(values, axis=0))

    def widened(self, target: ModelTarget, x: FloatArray, margin: float = 0.0) -> "Window":
        """Until the values outside have no mass worth having at the posterior draws `x`."""
        ends, logp = np.array([self.low, self.high]), target.logp(x)
        # Probing thousands of labels is slow, and needless once all their values are inside.
        bounds = zip(*map(_support, target.model.free_RVs), strict=True)
        least, most = (target.layout.each(own, float)[target.discrete] for own in bounds)
        probed = np.flatnonzero((self.low > least) | (self.high < most))
        for i, j in zip(probed, np.flatnonzero(target.discrete)[probed], strict=True):
            for side, sign in enumerate((-1, 1)):
                bound = (least, most)[side][i]
                while ends[side, i] != bound and (width := np.ptp(ends[:, i])) < _LADDER[-1]:
                    points = np.repeat(x[None], len(_LADDER), axis=0)
                    points[..., j] = ends[side, i] + sign * _LADDER[:, None]
                    outside = target.logp(points.reshape(-1, x.shape[1])).reshape(len(_LADDER), -1)
                    mass = (outside - logp).max(axis=1) + np.log(_LADDER) + margin
                    wanted = mass > _NEGLIGIBLE
                    # Draws on the edge may be held back by it, with others that must move too.
                    if (x[:, j] == ends[side, i]).any():
                        wanted |= (mass > -np.inf) & (max(width, 1) >= _LADDER)
                    if not wanted.any():
                        break
                    ends[side, i] += sign * _LADDER[wanted].max()
        return Window(*ends)

    def covers(self, other: "Window") -> bool:
        return bool((self.low <= other.low).all() and (self.high >= other.high).all())


def _support(rv: Any) -> tuple[float, float]:
    """Bounds on its values that its distribution alone shows."""
    op = rv.owner.op
    if isinstance(op, pm.Bernoulli):
        return 0, 1
    if isinstance(op, pm.Categorical):
        return 0, (rv.owner.inputs[-1].type.shape[-1] or np.inf) - 1
    if isinstance(op, pm.Poisson | pm.NegativeBinomial):
        return 0, np.inf
    if not isinstance(op, pm.Binomial | pm.DiscreteUniform):
        return -np.inf, np.inf
    first, second = map(fixed_value, op.dist_params(rv.owner))
    low, high = (np.zeros(1), first) if isinstance(op, pm.Binomial) else (first, second)
    return -np.inf if low is None else low.min(), np.inf if high is None else high.max()
