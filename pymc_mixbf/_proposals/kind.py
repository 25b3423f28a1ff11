"""What a kind of proposal must provide. To add one, write it and list it in `choose.KINDS`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from pymc_mixbf._proposals.explore.exploration import Exploration
from pymc_mixbf._proposals.proposal import Proposal, Sample

GOOD = 0.85  # an efficiency that a dearer proposal seldom beats
FAIR = 0.3  # one that a proposal of a less apt kind seldom beats


@dataclass(frozen=True)
class Fitted:
    proposal: Proposal
    warning: str | None = None  # why it may miss mass, with the remedy
    is_scouted: bool = False  # whether it was fitted to what scouts found from the surveys' strays


class Kind(ABC):
    name: str

    @abstractmethod
    def applies(self, known: Exploration) -> bool:
        """Whether it can be fitted to this target."""

    @abstractmethod
    def fitting_cost(self, known: Exploration) -> float:
        """Rough nominal seconds."""

    def could_beat(self, known: Exploration, best: Sample) -> bool:
        """Whether it is apt to do better than the sound proposal that `best` is from.

        By default it is not, and is tried only while there is no sound one.
        """
        return False

    @abstractmethod
    def fit(self, known: Exploration) -> Fitted | None:
        """None if it finds nothing to build on."""


def has_gradient(known: Exploration) -> bool:
    """Whether Newton's method can be used on the target."""
    target = known.target
    return target.smooth and not target.discrete.any() and not target.density.noisy
