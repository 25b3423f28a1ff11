"""From a PyMC model to a component: derive a target, choose its proposal, and check its density."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pymc as pm

from pymc_mixbf._progress import stage
from pymc_mixbf._proposals.choose import Choice
from pymc_mixbf._proposals.component import AlignedModel
from pymc_mixbf._proposals.exact import Exact
from pymc_mixbf._proposals.explore.exploration import Exploration
from pymc_mixbf._proposals.explore.given import check_draws
from pymc_mixbf._proposals.explore.hamiltonian import Kernel
from pymc_mixbf._proposals.explore.starts import NoDensity, starting_points
from pymc_mixbf._proposals.maps.affine import Shape
from pymc_mixbf._proposals.proposal import Sample
from pymc_mixbf._records import FloatArray, GivenDraws
from pymc_mixbf._stats.points import power_of_two
from pymc_mixbf._stats.summary import RatioSummary
from pymc_mixbf._targets.compressed import Compressed
from pymc_mixbf._targets.faults import check_indices, density_warnings
from pymc_mixbf._targets.model import ModelTarget
from pymc_mixbf._targets.relabelled import Relabelled, symmetries
from pymc_mixbf._targets.relaxed import Relaxed
from pymc_mixbf._targets.summed import Summed
from pymc_mixbf._targets.target import Target
from pymc_mixbf._targets.window import Window

T = TypeVar("T")

# Nominal seconds for one point. A few wide integers are better treated as continuous than summed.
_MOST_SUMMED_SECONDS, _MOST_IF_RELAXABLE = 2e-2, 2e-3
_MOST_WINDOWS = 5
_TAIL_DEPTH = 8.0  # log density below the posterior's draws, from where a window's edge is reached
# What fitting asks of a density at the least, as (calls, points): by counts on the benchmark.
_FITTING_GRADIENTS, _FITTING_VALUES = (150, 3000), (80, 6000)


class Alignment:
    """If `advance` is cut short, `component` is the best so far, and calling it again goes on.

    `heavy_run` is a heavy-tailed run of the proposal that the same stream has led to before. That
    fit is then made again, and the choice goes on from it.
    """

    def __init__(
        self,
        name: str,
        model: pm.Model,
        rng: np.random.Generator,
        given: GivenDraws | None = None,
        heavy_run: RatioSummary | None = None,
    ) -> None:
        self._name, self._model, self._rng, self._given = name, model, rng, given
        self.heavy_run = heavy_run
        self._done: dict[Hashable, Any] = {}
        self.component: AlignedModel | None = None

    def _once(self, key: Hashable, work: Callable[[], T]) -> T:
        if key not in self._done:
            self._done[key] = work()
        return self._done[key]

    @property
    def _whole(self) -> ModelTarget:
        return self._once("whole", lambda: ModelTarget(self._model, self._rng))

    def advance(self) -> None:
        """Raises `NoDensity` if there is nothing to fit."""
        with np.errstate(all="ignore"):
            whole = self._whole
            check_indices(self._name, whole, whole.prior[:4096])
            if self._given is not None:
                self._once("given", partial(check_draws, self._name, whole, self._given, self._rng))
            self._fit_until_checked()
            if self.heavy_run is not None:
                self._choose_again(self.heavy_run)

    def _fit_until_checked(self) -> None:
        while not self._fit_and_check():
            self._done = {"whole": self._whole}  # the density has changed its back end

    def _choose_again(self, run: RatioSummary) -> None:
        if (choice := self._deciding_choice()) is not None:
            choice.reconsider(run)
            self._fit_until_checked()
        # Any other choice is of a target that was given up before, and knows nothing of the run.
        if self.component and (choice is None or choice is not self._deciding_choice()):
            self.component = replace(self.component, is_sound=False)

    def _deciding_choice(self) -> Choice | None:
        """The one whose best proposal the component has."""
        for choice in self._done.values():
            best = choice.best if isinstance(choice, Choice) else None
            if best and self.component and best.trial.sample is self.component.trial:
                return choice
        return None

    def _fit_and_check(self) -> bool:
        whole, rng = self._whole, self._rng
        try:
            component = self._with_short_tails(self._fitted())
        except NoDensity:
            if whole.density.check(np.vstack([whole.layout.start, whole.prior[:8]])):
                raise
            return False
        stage("Fitting (checking the density)")
        trial, target = component.trial, component.target
        bulk = target.complete(trial.resampled(64, rng), rng)
        proposed = target.complete(trial.x[: power_of_two(0.01 / target.cost, 32, 2048)], rng)
        check_indices(self._name, whole, bulk)
        if not whole.density.check(_test_points(whole, bulk, proposed)):
            return False
        warnings = (*component.warnings, *density_warnings(whole, proposed, bulk))
        self.component = replace(component, warnings=warnings)
        if self._given is not None:
            tried = f"given a fit; {component.tried}"
            self.component = replace(self.component, tried=tried, given=self._given.checking)
        return True

    def _fitted(self) -> AlignedModel:
        whole = self._whole
        if not whole.discrete.any():
            return self._chosen("plain", whole, whole.layout.start, whole.prior)
        if (summed := self._summed()) is not None:
            return summed
        if not Relaxed.suits(whole):
            return self._chosen("discrete", whole, whole.layout.start, whole.prior)
        # Long jumps between whole numbers find the mass, where a gradient would stop at any bump.
        explore = partial(Exploration, whole, whole.layout.start, whole.prior, self._rng)
        chains = self._once("jumps", lambda: self._informed(explore()).pilot())
        target, x = Relaxed(whole), self._rng.permutation(chains.x.reshape(-1, whole.dimension))
        best = chains.x[-1, np.argmax(chains.logp[-1])]
        return self._chosen("relaxed", target, target.relax(best), target.relax(x))

    def _chosen(
        self, key: Hashable, target: Target, initial: FloatArray, prior: FloatArray
    ) -> AlignedModel:
        if not target.dimension:
            return self._constant(target)
        choice = self._once(
            key, lambda: Choice(self._informed(self._explored(target, initial, prior)))
        )
        try:
            choice.advance()
        finally:
            if (best := choice.best) is not None:
                sample, warnings = best.trial.sample, tuple(filter(None, [best.verdict.warning]))
                kernel = choice.known.kernel(sample)
                is_sound = best.verdict.fault is None
                self.component = AlignedModel(
                    self._name, self._whole, sample, kernel, warnings, choice.record, is_sound
                )
        if best is None or self.component is None:
            raise NoDensity("no kind of proposal could be fitted to it. Check that pm.sample runs.")
        return self.component

    def _informed(self, known: Exploration) -> Exploration:
        if self._given is not None:
            known.adopt(self._given.fitting)
        return known

    def _constant(self, target: Target) -> AlignedModel:
        (value,) = target.logp(np.empty((1, 0)))
        if not np.isfinite(value):
            raise NoDensity("the data are impossible under it. Leave it out of the comparison.")
        sample, kernel = (
            Exact(target, value).sample(1, [self._rng]),
            Kernel.for_normal(Shape.diagonal(np.zeros(0))),
        )
        return AlignedModel(self._name, self._whole, sample, kernel, (), "")

    def _explored(self, target: Target, initial: FloatArray, prior: FloatArray) -> Exploration:
        """With one labelling of the components, if the target has several that are alike."""
        if not target.density.black_box:
            target.plan(*_FITTING_GRADIENTS, gradient=True)
            target.plan(*_FITTING_VALUES, gradient=False)
        known = Exploration(target, initial, prior, self._rng)
        if target.density.black_box or target.discrete.any() or not target.smooth:
            return known
        if (matrices := symmetries(target, known.starts[1:5])) is None:
            return known
        centre, spread = known.one_peak()
        if (relabelled := Relabelled.around(target, matrices, centre, spread)) is None:
            return known
        return Exploration(relabelled, centre, relabelled.sorted(prior[:4096]), self._rng)

    def _with_short_tails(self, first: AlignedModel) -> AlignedModel:
        """Fit again if the posterior has power-law tails, which no proposal here would cover."""
        if first.warnings or not first.dimension or not first.target.smooth:
            return first
        draws = first.trial.resampled(256, self._rng)
        compressed = self._once("tails", lambda: Compressed.if_needed(first.target, draws))
        if compressed is None:
            return first
        starts = compressed.compress(draws)
        second = self._chosen("compressed", compressed, starts[0], starts)
        sound = second.trial.efficiency > 0.3 * first.trial.efficiency and not second.warnings
        return (
            second
            if sound and second.trial.log_marginal > first.trial.log_marginal - 0.1
            else first
        )

    def _summed(self) -> AlignedModel | None:
        """With the discrete variables summed out, over a window that grows to hold their mass."""
        whole, rng = self._whole, self._rng
        window, smooth = Window.of_prior(whole), ~whole.discrete
        most = _MOST_IF_RELAXABLE if Relaxed.suits(whole) else _MOST_SUMMED_SECONDS
        x = starting_points(whole, whole.layout.start, whole.prior, rng)[0][:8]
        for attempt in range(_MOST_WINDOWS):
            target = self._once(
                ("sum", attempt), partial(Summed.affordable, whole, window, x, most, rng)
            )
            if target is None:
                return None
            fitted = self._chosen(
                attempt, target, whole.layout.start[smooth], whole.prior[:, smooth]
            )
            draws = _bulk_and_tails(fitted.trial, rng)
            x = fitted.target.complete(draws, rng)
            if target.is_exact(x[:, smooth], rng):
                wider = window.widened(whole, x)
                if window.covers(wider):
                    return fitted
                # With room to spare, so that the next fit is the last.
                window = wider.widened(whole, x, margin=15.0)
            x = x[np.isfinite(whole.logp(x))][::2]
        return None


def _bulk_and_tails(sample: Sample, rng: np.random.Generator) -> FloatArray:
    target, draws = sample.proposal.target, sample.resampled(16, rng)
    logp = target.logp(sample.x)
    plausible = np.flatnonzero(logp > target.logp(draws).min() - _TAIL_DEPTH)
    return np.concatenate([draws, sample.x[plausible[np.argsort(logp[plausible])[:16]]]])


def _test_points(whole: ModelTarget, bulk: FloatArray, proposed: FloatArray) -> FloatArray:
    """Posterior draws, points far out, and the nearest of those that were given no density."""
    centre = np.where(whole.discrete, bulk[:3], bulk.mean(axis=0))
    far = centre + np.array([[2.0], [-3.0], [5.0]]) * (bulk[:3] - centre)
    impossible = proposed[np.isinf(whole.logp(proposed))]
    distance = np.square((impossible - centre[0]) / (bulk.std(axis=0) + 1e-12)).sum(axis=1)
    nearest = impossible[np.argsort(distance)[:3]]
    count = 1 if whole.cost > 3e-4 else 3  # PyMC's own evaluation is many times slower
    return np.vstack([bulk[-count:], far[-count:], nearest, *whole.density.infinite[:2]])
