"""What a map is fitted to."""

from typing import Any, Protocol

import numpy as np

from pymc_mixbf._records import BoolArray, FloatArray, IntArray


class Target(Protocol):
    """An unnormalised log density on rows of points. It is never NaN."""

    dimension: int
    discrete: BoolArray  # coordinates that hold whole numbers
    constrained: BoolArray  # coordinates that PyMC has transformed, such as log scales
    variable_size: IntArray  # how many coordinates each one's variable has
    cost: float  # nominal seconds for a point, without and with the gradient
    gradient_cost: float

    def logp(self, x: FloatArray) -> FloatArray: ...

    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]: ...

    def logp_graph(self, x: Any) -> Any:
        """The log density of one symbolic point."""

    def complete(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Points of the whole model, with anything that was summed out drawn given `x`."""

    def doubts(self, x: FloatArray) -> list[str]:
        """Warnings about the density itself at points where the posterior is."""


def without_nan(logp: FloatArray) -> FloatArray:
    """NaN and +inf come from overflow far in the tails, and count as zero density."""
    return np.where(logp < np.inf, logp, -np.inf)
