"""Find the models that matter in a space too large to list, and a proposal for all the rest.

Every side of every term needs its own: the models that lack a strong term hold none of the
posterior, and yet they set its Bayes factor. Nothing found here enters an estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from pymc_mixbf._progress import stage
from pymc_mixbf._records import BoolArray, FloatArray
from pymc_mixbf._run.goal import Goal
from pymc_mixbf._stats.points import power_of_two
from pymc_mixbf._stats.ratios import log_sum, normalised, tempered, thinned
from pymc_mixbf._terms.conditionals import Conditionals, Fit, any_size, fit_conditionals
from pymc_mixbf._terms.space import Space, distinct, keys

_LISTED = 384  # models that get estimates of their own; each takes about as long as three draws
_RARE = 0.3  # a side with more of the posterior is served by the proposal for the whole
_FIRST_DRAWS, _MOST_DRAWS = 32, 256  # from each component in a round; they double
_MOST_ROUNDS = 10
_ENOUGH = 0.5  # effective draws on each side, for each that a component has made
_BALANCINGS, _EVEN = 8, 0.3  # steps, and the share of the draws that the components divide evenly
_FEWEST_EFFECTIVE = 100  # models in a fit: weights that leave fewer are tempered
_FITTED_MODELS = 2000  # the most to which a component is fitted
_FLATTENED = 1 / 64  # the largest share of a side that a model counts for: heavier ones are listed


@dataclass(frozen=True)
class Found:
    """Every model that the search tried, those that matter most first."""

    models: BoolArray
    log_mass: FloatArray  # rough
    proposal: Conditionals
    is_finished: bool  # False if the time ran out before any proposal was tried

    @property
    def listed(self) -> BoolArray:
        return self.models[:_LISTED]


def search(
    space: Space, log_mass: Callable[[BoolArray], FloatArray], goal: Goal, rng: np.random.Generator
) -> Found:
    """`log_mass` gives a rough log of prior times marginal likelihood."""
    tried = _Tried(space, log_mass)
    stage("Searching (the best models)")
    for end in space.ends:
        tried.ascend(end, goal)
    tried.ascend_sides(goal)
    stage("Searching (a proposal)")
    proposal = tried.proposal(rng)
    for done in range(_MOST_ROUNDS):
        if goal.seconds_left <= 0:
            break
        size = power_of_two(len(proposal) * min(_FIRST_DRAWS << done, _MOST_DRAWS), 256, np.inf)
        tried.sample(proposal, size, rng)
        tried.ascend_sides(goal)
        proposal = tried.proposal(rng)
        if done and tried.least_effective_size() > _ENOUGH * tried.draws_per_component:
            break
    order = np.argsort(-tried.importance(), kind="stable")
    order = order[np.isfinite(tried.log_mass[order])]
    return Found(
        tried.models[order], tried.log_mass[order], proposal, tried.draws_per_component > 0
    )


class _Tried:
    """The models so far. Weighed by one over their chances of being here, they stand for all."""

    def __init__(self, space: Space, log_mass: Callable[[BoolArray], FloatArray]) -> None:
        self._space, self._evaluate = space, log_mass
        self.models, self.log_mass = np.empty((0, len(space)), bool), np.empty(0)
        self._expected = np.empty(0)  # times that the rounds would draw each; inf if it was picked
        self._rows: dict[bytes, int] = {}
        self._expanded: set[bytes] = set()
        self._rounds: list[tuple[Conditionals, int]] = []

    @property
    def draws_per_component(self) -> float:
        return sum(size / len(proposal) for proposal, size in self._rounds)

    def _add(self, models: BoolArray) -> list[int]:
        new = distinct(models)
        new = new[[key not in self._rows for key in keys(new).tolist()]]
        if len(new):
            self._rows |= {key: len(self.models) + i for i, key in enumerate(keys(new).tolist())}
            expected = sum((_expected(*done, new) for done in self._rounds), np.zeros(len(new)))
            self.log_mass = np.append(self.log_mass, self._evaluate(new))
            self.models = np.vstack([self.models, new])
            self._expected = np.append(self._expected, expected)
        return [self._rows[key] for key in keys(models).tolist()]

    def _picked(self, models: BoolArray) -> FloatArray:
        rows = self._add(models)
        self._expected[rows] = np.inf
        return self.log_mass[rows]

    def ascend(self, model: BoolArray, goal: Goal) -> None:
        """Go to the best neighbour for as long as that is better."""
        while True:
            choices = np.vstack([model, self._space.neighbours(model)])
            best = int(np.argmax(self._picked(choices)))
            if not best or goal.seconds_left <= 0:
                return
            model = choices[best]

    def ascend_sides(self, goal: Goal) -> None:
        """Until the neighbours of the best model on each side have been tried."""
        while goal.seconds_left > 0:
            leaders = distinct(np.array([self._leader(side) for side in self._sides()]))
            new = leaders[[key not in self._expanded for key in keys(leaders).tolist()]]
            if not len(new):
                return
            self._expanded.update(keys(new).tolist())
            self._picked(np.vstack([self._space.neighbours(model) for model in new]))

    def sample(self, proposal: Conditionals, size: int, rng: np.random.Generator) -> None:
        self._expected += _expected(proposal, size, self.models)
        self._rounds.append((proposal, size))
        self._add(proposal.draw(1, size, rng))

    def _sides(self) -> list[BoolArray]:
        """The whole space, and then each side. All are left out that have no mass so far."""
        sides = np.vstack([self.log_mass < np.inf, self._space.distinct_sides(self.models)])
        return [side for side in sides & np.isfinite(self.log_mass) if side.any()] or [sides[0]]

    def _leader(self, side: BoolArray) -> BoolArray:
        return self.models[side][np.argmax(self.log_mass[side])]

    @property
    def _log_chance(self) -> FloatArray:
        return np.log(-np.expm1(-self._expected))

    def _log_shares(self, side: BoolArray) -> FloatArray:
        """Of each of its models in the whole side, with those that have not been tried."""
        mass = np.maximum(self.log_mass[side], -1e300)
        return mass - log_sum(mass - self._log_chance[side])

    def importance(self) -> FloatArray:
        """Each model's largest log share of any side."""
        largest = np.full(len(self.models), -np.inf)
        for side in self._sides():
            largest[side] = np.maximum(largest[side], self._log_shares(side))
        return largest

    def least_effective_size(self) -> float:
        """Over the sides: one over the relative variance of the estimate of its mass."""
        weight, missed = self.log_mass - self._log_chance, np.exp(-self._expected)
        variances = [np.square(normalised(weight[side])) @ missed[side] for side in self._sides()]
        return float(1 / np.max(variances, initial=1e-12))

    def proposal(self, rng: np.random.Generator) -> Conditionals:
        """With a component for the whole space, and one for each rare side, and one for safety."""
        weight, (whole, *others) = normalised(self.log_mass - self._log_chance), self._sides()
        sides, p = [whole, *(s for s in others if weight[s].sum() < _RARE)], len(self._space)
        fits = [(self._chances_near(side), np.zeros((p, p))) for side in sides]
        if self._rounds:  # a side is much like the whole, which far more draws have shown
            main = self._fitted(whole, fits[0], rng)
            fits = [main, *(self._fitted(side, main, rng) for side in sides[1:])]
        fits.append(any_size(self._space))
        intercepts, slopes = map(np.array, zip(*fits, strict=True))
        proposal = Conditionals(self._space, intercepts, slopes, np.full(len(fits), 1 / len(fits)))
        return self._balanced(proposal, sides) if self._rounds else proposal

    def _fitted(self, side: BoolArray, guess: Fit, rng: np.random.Generator) -> Fit:
        log_weight = self._log_need(side) - self._log_chance[side]
        least = min(_FEWEST_EFFECTIVE / len(log_weight), 0.5)
        kept, weight = thinned(tempered(log_weight, least), _FITTED_MODELS, rng)
        return fit_conditionals(self._space, self.models[side][kept], weight, guess)

    def _log_need(self, side: BoolArray) -> FloatArray:
        return np.minimum(self._log_shares(side), np.log(_FLATTENED))

    def _balanced(self, proposal: Conditionals, sides: list[BoolArray]) -> Conditionals:
        """With more draws from the components whose sides would have the largest errors."""
        log_parts = proposal.log_parts(self.models)
        top = log_parts.max(axis=1)
        parts, squares = np.exp(log_parts - top[:, None]), np.zeros(log_parts.T.shape)
        for own, side in zip(squares, sides, strict=False):
            own[side] = np.exp(
                np.minimum(2 * self._log_need(side) - (self._log_chance + top)[side], 50)
            )
        squares[0] /= _RARE  # for the smallest side that the whole has to serve
        shares = proposal.shares
        for _ in range(_BALANCINGS):
            shares = shares * np.sqrt(squares @ (1 / (parts @ shares)) + 1e-9)
            shares /= shares.sum()
        return replace(proposal, shares=(1 - _EVEN) * shares + _EVEN / len(shares))

    def _chances_near(self, side: BoolArray) -> FloatArray:
        """Of each term, given the others as they are in the side's best model."""
        leader = self._leader(side)
        near = np.vstack([leader, self._space.neighbours(leader)])
        rows = np.array([self._rows.get(key, -1) for key in keys(near).tolist()])
        mass = np.where((rows >= 0) & side[rows], np.maximum(self.log_mass[rows], -1e300), -np.inf)
        change = expit(mass[1:] - mass[0])
        return np.where(leader, 1 - change, change)


def _expected(proposal: Conditionals, size: int, models: BoolArray) -> FloatArray:
    return size * np.exp(proposal.log_density(models))
