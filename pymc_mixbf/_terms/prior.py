"""Prior probabilities of the models of a space."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from pymc_mixbf._records import BoolArray, FloatArray
from pymc_mixbf._stats.ratios import log_sum
from pymc_mixbf._terms.counting import counts_by_size
from pymc_mixbf._terms.space import Space

TermsPrior: TypeAlias = float | str | Callable[[frozenset[str]], float] | None
_BETA_BINOMIAL = "beta-binomial"


@dataclass(frozen=True)
class PriorTotals:
    """The sums of the prior's weights that turn posterior odds into Bayes factors."""

    log_total: float
    log_sides: FloatArray  # by (plain or matched, in or out, term)
    error: FloatArray  # of the log odds of each pair of sides, if those were sampled


@dataclass(frozen=True)
class SpacePrior:
    space: Space
    description: str
    by_size: FloatArray | None = None  # the log weight of a model, if its size alone sets that
    function: Callable[[frozenset[str]], float] | None = None

    @classmethod
    def of(cls, space: Space, prior: TermsPrior) -> "SpacePrior":
        check_prior(prior)
        sizes = np.arange(len(space) + 1.0)
        if prior is None:
            return cls(space, "all models are equally probable", 0 * sizes)
        if isinstance(prior, str):
            by_size = -np.log(counts_by_size(space, space.ends[1:])[0])
            return cls(space, "all sizes of model are equally probable", by_size)
        if callable(prior):
            return cls(space, "the models have the weights that were given", function=prior)
        by_size = sizes * math.log(prior) + sizes[::-1] * math.log1p(-prior)
        return cls(space, f"each term has a chance of {prior:g}", by_size)

    def log_weight(self, models: BoolArray) -> FloatArray:
        if self.by_size is not None:
            return self.by_size[models.sum(axis=1)]
        with np.errstate(divide="ignore"):
            return np.log([self._weight(self.space.names(model)) for model in models])

    def _weight(self, terms: list[str]) -> float:
        assert self.function is not None
        try:
            weight = self.function(frozenset(terms))
        except Exception as error:
            raise ValueError(
                f"model_prior raised {type(error).__name__}: {error}, for the terms {terms}. It is "
                "called with a set of their names."
            ) from error
        if not (isinstance(weight, Real | np.bool_) and 0 <= float(weight) < math.inf):
            raise ValueError(
                f"model_prior gave {weight!r} for the terms {terms}. It must give a weight that is "
                "finite and not negative."
            )
        return float(weight)

    def counted(self) -> PriorTotals:
        """Of a prior that has `by_size`."""
        space, p = self.space, len(self.space)
        having = np.vstack([space.ends[1:], space.needs | np.eye(p, dtype=bool), space.needs])
        (every,), has, ready = np.split(counts_by_size(space, having), [1, 1 + p])
        # Adding the term to each matched model that lacks it gives those that have it.
        counts = np.array([[has, every - has], [np.roll(ready - has, 1, axis=1), ready - has]])
        with np.errstate(divide="ignore"):
            total, sides = (
                log_sum(np.log(np.maximum(x, 0)) + self.by_size, axis=-1) for x in (every, counts)
            )
        return PriorTotals(float(total), sides, np.zeros((2, p)))


def check_prior(prior: Any) -> None:
    wanted = (
        f"model_prior must be None, each term's chance between 0 and 1, {_BETA_BINOMIAL!r}, or a "
        f"function of a model's set of terms, not {prior!r}."
    )
    if isinstance(prior, str):
        if prior != _BETA_BINOMIAL:
            raise ValueError(wanted)
    elif isinstance(prior, Real) and not isinstance(prior, bool):
        if not 0 < float(prior) < 1:
            raise ValueError(wanted)
    elif prior is not None and not callable(prior):
        raise TypeError(wanted)
