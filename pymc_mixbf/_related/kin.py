"""Solve models of one shape: fit a few of them in full, and estimate the rest from those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pymc as pm

from pymc_mixbf._backend.layout import Layout
from pymc_mixbf._proposals.model import AdaptedModel
from pymc_mixbf._records import Candidate, FloatArray, Groups
from pymc_mixbf._related.likeness import Evaluated, Outline, Template
from pymc_mixbf._related.refitting import MOST_DIMENSIONS, Place, Refitted
from pymc_mixbf._related.reweighing import Reweigher
from pymc_mixbf._related.solved import Solved, refined
from pymc_mixbf._run.fit import REPLICATES
from pymc_mixbf._stats.summary import RatioSummary
from pymc_mixbf._targets.posterior import posterior_groups

_LEAST_ESS = 400  # four times the usual least, since such an estimate has no second one to check it
_LEAST_EFFICIENCY = 0.6  # of a quick fit: with less, its tails may be too light
_FIRST_SIZE = 32  # ratios in each replicate
_MOST_FAILURES = 3  # among the extremes, after which the models are taken to be too hard to share
_CHECKED_POINTS = 16


class Members(Protocol):
    """The models of one shape, by position."""

    def solve(self, position: int, near: Solved | None) -> Solved | None:
        """In full. None if it fails."""

    def candidate(self, position: int, like: Sequence[Candidate]) -> Candidate | None:
        """Checked in full, unless those that it is `like` show that there is no need."""


@dataclass(frozen=True)
class Borrowed:
    """As much of a `Component` as is asked of a model whose estimate rests on others' fits."""

    description: str
    model: pm.Model
    draws: Callable[[int, np.random.Generator], FloatArray]
    refitted: Refitted | None = None

    @property
    def cost(self) -> float:
        return np.inf if self.refitted is None else self.refitted.cost

    def propose(self, size: int, rngs: Sequence[np.random.Generator]) -> FloatArray:
        assert self.refitted is not None
        return self.refitted.weighted(len(rngs), size, rngs[0])[1]

    def posterior(self, chains: int, draws: int, rng: np.random.Generator) -> Groups:
        with np.errstate(all="ignore"):
            x = self.draws(chains * draws, rng)
        return posterior_groups(self.model, Layout.of(self.model), x, chains)


class Kin:
    """`solved` gains the models that can share work. Any others are left to be fitted alone."""

    def __init__(
        self, outlines: Sequence[Outline], members: Members, error: float, rng: np.random.Generator
    ) -> None:
        self._outlines, self._members, self._error, self._rng = outlines, members, error, rng
        self._template = Template(outlines)
        self._anchors: dict[int, tuple[Solved, AdaptedModel]] = {}
        self._left = list(range(len(outlines)))
        self.solved: dict[int, Solved] = {}

    @property
    def is_constant(self) -> bool:
        return self._template.is_constant

    def _anchor(self, position: int) -> bool:
        """Fit it in full. Returns whether others can lean on it."""
        self._left.remove(position)
        nearest = min(self._anchors, key=lambda other: abs(other - position), default=None)
        solved = self._members.solve(
            position, None if nearest is None else self._anchors[nearest][0]
        )
        if solved is None:
            return False
        self.solved[position], adapted = solved, solved.adapted
        if adapted is None or not solved.is_sound or not _is_plain(adapted):
            return False
        self._anchors[position] = solved, adapted
        return True

    def _anchor_extremes(self, coordinates: FloatArray) -> bool:
        """Until each coordinate's range among the models that are left lies within the anchors'.

        What is new at one end, such as a second mode or invalid values, is then seen by a full fit.
        """
        signed, failures = np.hstack([coordinates, -coordinates]), 0
        while self._left and failures <= _MOST_FAILURES:
            known = signed[list(self._anchors)].max(axis=0, initial=-np.inf)
            own = signed[self._left]
            gains = ((own >= own.max(axis=0)) & (own > known)).sum(axis=1)
            if self._anchors and not gains.any():
                return self._is_faithful()
            failures += not self._anchor(self._left[int(np.argmax(gains))])
        return False

    @property
    def _layout(self) -> Layout:
        return next(iter(self._anchors.values()))[1].whole.layout

    def _is_faithful(self, is_whole: bool = False) -> bool:
        """Whether the template gives the differences between the anchors' own densities."""
        models = [adapted for _, adapted in self._anchors.values()]
        if len({tuple(model.whole.layout.sizes) for model in models}) > 1:
            return False
        x = models[0].target.complete(
            models[0].trial.resampled(_CHECKED_POINTS, self._rng), self._rng
        )
        try:
            if models[0].whole.density.black_box:  # whose values are costly, or noisy
                return not is_whole and self._template.spares_black_boxes
            ours = np.array(
                [self._template.density(i, self._layout, is_whole)(x) for i in self._anchors]
            )
        except (
            Exception
        ):  # of a graph that does not take other arrays, which PyTensor may say in any way
            return False
        theirs = np.array([model.whole.logp(x) for model in models])
        gap = ours - theirs
        return bool(
            np.allclose(gap, 0 if is_whole else gap[0], atol=1e-6 + 1e-9 * np.abs(theirs).max())
        )

    def _accept(self, position: int, component: Borrowed, summary: RatioSummary) -> None:
        self._left.remove(position)
        like = [solved.fit.candidate for solved, _ in self._anchors.values()]
        if (candidate := self._members.candidate(position, like)) is not None:
            self.solved[position] = Solved.borrowed(candidate, component, summary)

    def reweigh(self) -> None:
        """The model that the anchors serve worst becomes another, until they serve all."""
        if not self._anchor_extremes(self._template.coordinates()):
            return
        reweigher, added = Reweigher(self._error, self._rng), set[int]()
        densities = [
            self._template.density(i, self._layout, False) for i in range(len(self._outlines))
        ]
        while self._left:
            for i in self._anchors.keys() - added:
                solved, adapted = self._anchors[i]
                reweigher.add(adapted, solved.fit.pilot.estimate.value, densities[i])
            added, sizes = set(self._anchors), {}
            for i in list(self._left):
                if (summary := reweigher.summary(densities[i])) is None:
                    self._left.remove(i)
                elif _is_sound(summary) and summary.estimate.error <= self._error:
                    draws = reweigher.sampler(densities[i])
                    self._accept(i, Borrowed("reweighed", self._outlines[i].model, draws), summary)
                else:
                    sizes[i] = summary.ess
            if sizes:
                self._anchor(_middle_of_worst(sizes))

    def refit(self) -> None:
        """Each model in turn starts from the one before, and from the anchors."""
        sizes = np.array(
            [[sum(x.size for x in outline.arrays)] for outline in self._outlines], float
        )
        if not self._anchor_extremes(sizes) or not self._is_faithful(is_whole=True):
            return
        models = [adapted for _, adapted in self._anchors.values()]
        whole = models[0].whole
        if whole.dimension > MOST_DIMENSIONS or whole.has_plateau:
            return
        if any(model.may_hide_mass(self._rng) for model in models):
            return
        places, last = [model.place(self._rng) for model in models], list[Place]()
        for i in list(self._left):
            found = self._refitted(self._template.density(i, self._layout, True), [*last, *places])
            if found is not None:
                refitted, summary = found
                last = [refitted.place]
                model = self._outlines[i].model
                self._accept(i, Borrowed("refitted", model, refitted.draws, refitted), summary)

    def _refitted(
        self, density: Evaluated, starts: list[Place]
    ) -> tuple[Refitted, RatioSummary] | None:
        if (refitted := Refitted.of(density, starts)) is None:
            return None

        def draw(size: int) -> FloatArray:
            return refitted.weighted(REPLICATES, size, self._rng)[1]

        def is_efficient(summary: RatioSummary) -> bool:
            return summary.ess > _LEAST_EFFICIENCY * summary.count

        summary = RatioSummary.of(draw(_FIRST_SIZE))
        if is_efficient(summary):
            summary = refined(summary, draw, self._error, refitted.cost)
        return (refitted, summary) if is_efficient(summary) else None


def _is_plain(adapted: AdaptedModel) -> bool:
    """Whether its points are those of the model as written, all of which have some density."""
    model: Any = adapted.whole.model
    is_changed = adapted.target.remark or adapted.whole.discrete.any() or model.is_edited
    return bool(adapted.dimension) and not is_changed


def _is_sound(summary: RatioSummary) -> bool:
    return summary.ess > _LEAST_ESS and not summary.is_heavy_tailed


def _middle_of_worst(sizes: dict[int, float]) -> int:
    """Where several have next to no effective points, the one between serves most."""
    least = min(np.nan_to_num(list(sizes.values())))
    worst = [position for position, size in sizes.items() if not size > 3 * least]
    return worst[len(worst) // 2]
