"""What a kind of proposal must provide. To add one, write it and list it in `choose.KINDS`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from pymc_mixbf._proposals.explore.exploration import Exploration
from pymc_mixbf._proposals.proposal import Proposal, Sample


@dataclass(frozen=True)
class Fitted:
    proposal: Proposal
    warning: str | None = None  # why it may miss mass, with the remedy


class Kind(ABC):
    name: str
    # The efficiency above which a sound proposal is seldom beaten by this kind.
    beats = 0.85

    @abstractmethod
    def applies(self, known: Exploration, best: Sample | None) -> bool:
        """Whether it can be fitted to this target. `best` is of the best sound proposal so far."""

    @abstractmethod
    def fitting_cost(self, known: Exploration) -> float:
        """Rough nominal seconds."""

    @abstractmethod
    def fit(self, known: Exploration) -> Fitted | None:
        """None if it finds nothing to build on."""


def has_gradient(known: Exploration) -> bool:
    """Whether Newton's method can be used on the target."""
    target = known.target
    return target.smooth and not target.discrete.any() and not target.density.noisy
