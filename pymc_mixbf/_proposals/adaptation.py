"""From a PyMC model to a component: settle its target, adapt a proposal, and check its density."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pymc as pm

from pymc_mixbf._mixtures.component import CovarianceFactor
from pymc_mixbf._mixtures.precision import Precision
from pymc_mixbf._progress import stage
from pymc_mixbf._proposals.adapt import Adapted, adapt
from pymc_mixbf._proposals.coverage import Fault
from pymc_mixbf._proposals.exact import Exact
from pymc_mixbf._proposals.model import AdaptedModel
from pymc_mixbf._proposals.proposal import Sample
from pymc_mixbf._proposals.sources.exploration import Exploration, Start
from pymc_mixbf._proposals.sources.given import check_draws
from pymc_mixbf._proposals.sources.hamiltonian import Kernel
from pymc_mixbf._proposals.sources.starts import NoDensity, starting_points
from pymc_mixbf._records import FloatArray, GivenDraws
from pymc_mixbf._stats.points import power_of_two
from pymc_mixbf._targets.compressed import Compressed
from pymc_mixbf._targets.faults import check_indices, density_warnings
from pymc_mixbf._targets.model import ModelTarget
from pymc_mixbf._targets.pivoted import Pivoted
from pymc_mixbf._targets.relabelled import Relabelled, symmetries
from pymc_mixbf._targets.relaxed import Relaxed
from pymc_mixbf._targets.summed import Summed
from pymc_mixbf._targets.target import Target
from pymc_mixbf._targets.window import Window

T = TypeVar("T")

# Nominal seconds for one point. A few wide integers are better treated as continuous than summed.
_MOST_SUMMED_SECONDS, _MOST_IF_RELAXABLE = 2e-2, 2e-3
# A black box may cost more than that for a single value. The other road, tempering, takes tens of
# thousands of calls and is closed to a noisy one, so it is summed over up to so many combinations.
_MOST_SUMMED_CALLS = 64
_MOST_WINDOWS = 5
_FAILED_SMC = 3.0  # log evidence below the estimate: it has then found a twentieth of the mass
_TAIL_DEPTH = 8.0  # log density below the posterior's draws, from where a window's edge is reached
# What fitting asks of a density at the least, as (calls, points): by counts on the benchmark.
_FITTING_GRADIENTS, _FITTING_VALUES = (150, 3000), (80, 6000)


class Adaptation:
    """If `advance` is cut short, `component` is the best so far, and calling it again goes on.

    `start` is from the fit of a related model with the same variables.
    """

    def __init__(
        self,
        name: str,
        model: pm.Model,
        rng: np.random.Generator,
        given: GivenDraws | None = None,
        precision: Precision = Precision(),  # noqa: B008
        start: Start | None = None,
    ) -> None:
        self._name, self._model, self._rng, self._given = name, model, rng, given
        self._precision, self._start = precision, start
        self._done: dict[Hashable, Any] = {}
        self.component: AdaptedModel | None = None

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
            while not self._fit_and_check():
                self._done = {"whole": whole}  # the density has changed its back end

    def _fit_and_check(self) -> bool:
        whole, rng = self._whole, self._rng
        try:
            component = self._fitted()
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

    def _fitted(self) -> AdaptedModel:
        whole = self._whole
        if not whole.discrete.any():
            return self._chosen("plain", whole, whole.layout.start, whole.prior)
        if (summed := self._summed()) is not None:
            return summed
        if not Relaxed.suits(whole):
            return self._chosen("discrete", whole, whole.layout.start, whole.prior)
        if whole.density.black_box:  # chains would take tens of thousands of calls
            target = Relaxed(whole)
            prior = target.locate(whole.prior, self._rng)
            return self._chosen("relaxed", target, target.relax(whole.layout.start), prior)
        # Long jumps between whole numbers find the mass, where a gradient would stop at any bump.
        explore = partial(Exploration, whole, whole.layout.start, whole.prior, self._rng)
        chains = self._once("jumps", lambda: self._informed(explore()).chains)
        target, x = Relaxed(whole), self._rng.permutation(chains.x.reshape(-1, whole.dimension))
        best = chains.x[-1, np.argmax(chains.logp[-1])]
        return self._chosen("relaxed", target, target.relax(best), target.relax(x))

    def _chosen(
        self, key: Hashable, target: Target, initial: FloatArray, prior: FloatArray
    ) -> AdaptedModel:
        if not target.dimension:
            return self._constant(target)
        sources = self._once(key, lambda: self._explored(target, initial, prior))
        return self._once((key, "adapted"), lambda: self._adapted(sources))

    def _adapted(self, sources: Exploration) -> AdaptedModel:
        """Of the last proposal of each family, the one with the least fault is used."""
        ends: dict[int, Adapted] = {}
        for adapted in adapt(sources, self._precision):
            ends[adapted.attempt] = adapted
            best = min(ends.values(), key=_severity)
            sample, fault = best.coverage.sample, best.fault
            self._start = best.start or self._start
            self.component = AdaptedModel(
                self._name,
                self._whole,
                sample,
                sources.kernel(sample),
                (fault.warning,) if fault and fault.warning else (),
                _record(list(ends.values()), best, sources),
                best.start,
                sources.has_local_modes,
            )
        if not ends or self.component is None:
            raise NoDensity(
                "its likelihood is a noisy estimate, and its discrete variables have too many "
                "combinations to sum over. Compare models with some of them fixed."
            )
        return self.component

    def _informed(self, known: Exploration) -> Exploration:
        if self._given is not None:
            known.adopt(self._given.fitting)
        return known

    def _constant(self, target: Target) -> AdaptedModel:
        (value,) = target.logp(np.empty((1, 0)))
        if not np.isfinite(value):
            raise NoDensity("the data are impossible under it. Leave it out of the comparison.")
        sample, kernel = (
            Exact(target, value).sample(1, [self._rng]),
            Kernel.for_normal(CovarianceFactor.diagonal(np.zeros(0))),
        )
        return AdaptedModel(self._name, self._whole, sample, kernel, (), "")

    def _explored(self, target: Target, initial: FloatArray, prior: FloatArray) -> Exploration:
        """Of the target in its final form: with one labelling of any components that are alike, and
        with the tails that no proposal would cover either shortened or laid along a coordinate."""

        def explored(target: Target, initial: FloatArray, prior: FloatArray) -> Exploration:
            start = self._start
            if start is not None and start.draws.shape[1] != target.dimension:
                start = None
            return self._informed(Exploration(target, initial, prior, self._rng, start))

        if not target.density.black_box:
            target.plan(*_FITTING_GRADIENTS, gradient=True)
            target.plan(*_FITTING_VALUES, gradient=False)
        sources = explored(target, initial, prior)
        if target.density.black_box or not target.has_gradient:
            return sources
        if symmetries(target, generic := sources.starts[1:5]) is not None:
            centre, spread = sources.one_peak()
            if relabelled := Relabelled.around(target, generic, centre, spread, self._rng):
                target, initial, prior = relabelled, centre, relabelled.sorted(prior[:4096])
                sources = explored(target, initial, prior)
        if (pivoted := Pivoted.if_needed(target, sources.rough_draws)) is not None:
            target, initial, prior = pivoted, pivoted.swapped(initial), pivoted.swapped(prior)
            sources = explored(target, initial, prior)
        if (compressed := Compressed.if_needed(target, sources.rough_draws)) is not None:
            sources = explored(compressed, compressed.compress(initial), compressed.compress(prior))
        return sources

    def _summed(self) -> AdaptedModel | None:
        """With the discrete variables summed out, over a window that grows to hold their mass."""
        whole, rng = self._whole, self._rng
        window, smooth = Window.of_prior(whole), ~whole.discrete
        most = max(_MOST_SUMMED_SECONDS, whole.density.black_box * _MOST_SUMMED_CALLS * whole.cost)
        most = _MOST_IF_RELAXABLE if Relaxed.suits(whole) else most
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


def _severity(adapted: Adapted) -> int:
    """Uneven ratios, which more points may cure, are the least; mass that is missed, the worst."""
    return {None: 0, Fault.UNEVEN: 1, Fault.MANY_MODES: 2}.get(adapted.fault, 3)


def _record(ends: list[Adapted], used: Adapted, sources: Exploration) -> str:
    """How each family ended, and what SMC from the prior made of the one that is used."""
    parts = []
    for adapted in ends:
        efficiency = f"efficiency {adapted.coverage.sample.efficiency:.2f}"
        fate = [adapted.fault and adapted.fault.label, "used" * (adapted is used)]
        rounds = f" after {adapted.rounds} round{'s' * (adapted.rounds > 1)}" * bool(adapted.rounds)
        parts.append(f"{adapted.family}: " + ", ".join(filter(None, [efficiency + rounds, *fate])))
    verdict = "not run, since it would not reach the posterior in time"
    if sources.smc is not None:
        gap = sources.smc.log_mass - used.coverage.sample.log_marginal
        verdict = f"log evidence {gap:+.2f}"
        if gap < -_FAILED_SMC:
            verdict = f"failed to reach the posterior ({verdict}), so it does not confirm the fit"
    return "; ".join([*parts, f"SMC from the prior: {verdict}"])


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
