"""What a comparison of terms needs of the models that it compares."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from pymc_mixbf._records import BoolArray, Candidate, FloatArray, Groups
from pymc_mixbf._run.fit import Fit
from pymc_mixbf._terms.space import Space

FULL = "(all terms)"
Values = dict[str, Any]  # each variable on its own scale, with a row for each draw


class Marginals(Protocol):
    """The models as densities of their outer coordinates, with the others integrated out.

    Outer points are by (model, point, coordinate). There may be no outer coordinate.
    """

    @property
    def start(self) -> FloatArray:
        """An outer point near the posteriors."""

    @property
    def scale(self) -> FloatArray: ...

    @property
    def inputs(self) -> int:
        """How many standard normal numbers an estimate of the inner integral starts from."""

    @property
    def group(self) -> int:
        """How many estimates are worth making at an outer point: 1, or an even power of two."""

    def cost(self, estimates: int) -> float:
        """Nominal seconds for so many at one outer point."""

    def elements(self, estimates: int) -> int:
        """The numbers that those hold at once."""

    def present(self, models: BoolArray) -> BoolArray:
        """Which outer coordinates each model has."""

    def approximate(self, models: BoolArray, s: FloatArray) -> FloatArray:
        """The log density, near enough to fit a proposal to."""

    def estimate(
        self, models: BoolArray, s: FloatArray, w: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """Points and logs of unbiased estimates, for `w` by (model, point, estimate, input)."""

    def values(self, models: BoolArray, x: FloatArray, rng: np.random.Generator) -> Values:
        """At one such point of each model. Those of a variable that it lacks mean nothing."""

    def has_other_modes(self, models: BoolArray, s: FloatArray, rng: np.random.Generator) -> bool:
        """Whether any of the models has one, at its outer point, that `estimate` would miss."""


class Family(Protocol):
    """The sub-models of one model."""

    @property
    def space(self) -> Space: ...

    @property
    def ends(self) -> Sequence[Candidate]:
        """The full model, and the smallest."""

    @property
    def exact(self) -> Callable[[BoolArray], FloatArray] | None:
        """Their log marginal likelihoods, if those need no sampling."""

    @property
    def keeps_absent(self) -> bool:
        """Whether a single model's draws have the variables that it lacks, filled in."""

    def candidates(self, models: BoolArray) -> list[Candidate]:
        """To be fitted one by one, as `compare` would."""

    def marginals(
        self, fit_full: Callable[[], Fit | None], is_large: bool, rng: np.random.Generator
    ) -> Marginals | None:
        """To be fitted in batches, if they can be. In a large space each fit must be cheap."""

    def draws(self, models: BoolArray, values: Values, chains: int) -> Groups:
        """A trace with a draw for each row, in which a variable that the model lacks is filled in.

        Its group "absent" says where, for those that need it. `values` are NaN where unknown.
        """


@runtime_checkable
class HasTerms(Protocol):
    """A model that is not written in PyMC, and makes its own sub-models."""

    def _family(self, data: Any, terms: Any) -> Family: ...


def name_of(space: Space, model: BoolArray) -> str:
    """For messages, in which the full model's many terms would be in the way."""
    return FULL if model.all() else space.label(model)
