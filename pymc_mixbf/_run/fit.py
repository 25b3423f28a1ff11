"""Fit every model, try a small batch of its proposals, and check them by a second estimate."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np

from pymc_mixbf._errors import ModelError
from pymc_mixbf._progress import activity, stage
from pymc_mixbf._proposals.align import Alignment
from pymc_mixbf._proposals.component import AlignedModel
from pymc_mixbf._proposals.explore.starts import NoDensity
from pymc_mixbf._records import Candidate, Component, Estimate
from pymc_mixbf._run.arguments import stream
from pymc_mixbf._run.goal import Goal
from pymc_mixbf._stats.points import power_of_two
from pymc_mixbf._stats.summary import RatioSummary
from pymc_mixbf._workers import OutOfTime, deadline, spread, using_cores

REPLICATES = 32  # the error is then itself good to an eighth
_PILOT_SECONDS = 0.03  # nominal
_FITTING_SHARE = 0.8  # of a time limit, at the most
# CPU seconds for all the models, so that small ones have an answer under any limit.
_LEAST_FITTING = 2.0
_GO_ON = "Call extend() to go on."


Unfinished = Mapping[int, Alignment | None]


class Stage(IntEnum):
    """Keys of the random streams."""

    FIT, PROPOSE, CHECK, ALPHA, POSTERIOR, BUILD, CHAINS, HYPOTHESES = range(8)


@dataclass(frozen=True, eq=False)
class Fit:
    key: tuple[int, ...]  # of its random streams
    candidate: Candidate
    component: Component
    pilot: RatioSummary
    pace: float  # seconds on the clock for one of the pilot's proposals; only a time limit uses it
    check: Estimate
    warnings: tuple[str, ...]

    @property
    def index(self) -> int:
        """Among the models given."""
        return self.key[0]

    @property
    def name(self) -> str:
        return self.candidate.name

    @property
    def seemed_sound(self) -> bool:
        """Whether the choice of its proposal ended with no fault, and so left others untried."""
        aligned = self.component if isinstance(self.component, AlignedModel) else None
        return aligned is not None and aligned.is_sound and not self.warnings

    @property
    def is_hopeless(self) -> bool:
        """Whether it is flagged already, or a single proposal carries the pilot, or nearly."""
        return bool(self.warnings) or self.pilot.ess < 2.5


@dataclass(frozen=True)
class Fits:
    """The models of one comparison, as far as they have been fitted."""

    candidates: tuple[Candidate, ...]
    seed: np.random.SeedSequence
    results: Mapping[int, Fit | str] = field(default_factory=dict)  # or why there is no fit
    unfinished: Unfinished = field(default_factory=dict)  # to go on from

    @classmethod
    def start(cls, candidates: Sequence[Candidate], seed: np.random.SeedSequence) -> "Fits":
        fits = cls(tuple(candidates), seed)
        alignments = {i: None if c.fit else fits._alignment(i) for i, c in enumerate(candidates)}
        return replace(fits, unfinished=alignments)

    def _alignment(self, index: int, heavy_run: RatioSummary | None = None) -> Alignment:
        candidate, rng = self.candidates[index], self.rng(Stage.FIT, index)
        return Alignment(candidate.name, candidate.model, rng, candidate.given, heavy_run)

    @property
    def fitted(self) -> list[Fit]:
        return [result for result in self.results.values() if isinstance(result, Fit)]

    @property
    def failures(self) -> list[str]:
        return [result for result in self.results.values() if isinstance(result, str)]

    def rng(self, stage: Stage, *key: int) -> np.random.Generator:
        return stream(self.seed, stage, *key)

    def advanced(self, cores: int, goal: Goal) -> "Fits":
        """With the unfinished models fitted, each within its share of any time limit."""
        end = goal.fraction(_FITTING_SHARE)
        fits = self._attempted(cores, end) if self.unfinished else self
        if fits.unfinished and end.seconds_left > _LEAST_FITTING:  # which the others did not need
            fits = fits._attempted(cores, end)
        if not fits.fitted and not fits.unfinished:
            raise ModelError("\n".join(fits.failures))
        return fits

    def reconsidered(self, runs: Mapping[Fit, RatioSummary], cores: int, goal: Goal) -> "Fits":
        """With another proposal, if there is a sound one, wherever a run has been heavy-tailed.

        A fit is made again from its seed, since keeping all that it learned would cost every run.
        """
        again = {
            fit.index: self._alignment(fit.index, run)
            for fit, run in runs.items()
            if run.is_heavy_tailed and fit.seemed_sound
        }
        if not again or not goal.has_time_to_repeat:
            return self
        tried = replace(self, unfinished=again)._attempted(cores, goal.fraction(_FITTING_SHARE))
        better = {fit.index: fit for fit in tried.fitted if fit.index in again and fit.seemed_sound}
        return replace(self, results={**self.results, **better}) if better else self

    def _attempted(self, cores: int, end: Goal) -> "Fits":
        waiting = list(self.unfinished)
        results, unfinished = dict(self.results), dict[int, Alignment | None]()

        def attempt(k: int) -> tuple[Fit | str, Unfinished]:
            with activity(repr(self.candidates[waiting[k]].name), "Fitting"):
                return self._attempt(waiting[k], end, min(1.0, cores / (len(waiting) - k)))

        with using_cores(cores):
            attempts = spread(attempt, range(len(waiting)))
        for i, (result, rest) in zip(waiting, attempts, strict=True):
            results[i] = result
            unfinished |= rest
        return replace(self, results=dict(sorted(results.items())), unfinished=unfinished)

    def _attempt(self, index: int, goal: Goal, share: float) -> tuple[Fit | str, Unfinished]:
        """The fit or why there is none, and what to go on from. The other models go on."""
        name = self.candidates[index].name
        try:
            result, finished = self._fit(index, goal.fraction(share))
            return result, {} if finished else {index: self.unfinished[index]}
        except (ModelError, MemoryError):
            raise
        except NoDensity as error:
            return f"Model {name!r} has no estimate: {error}", {}
        except Exception as error:
            return (
                f"Model {name!r} has no estimate: fitting it raised {type(error).__name__}: "
                f"{error}. Check that pm.sample can sample it."
            ), {}

    def _fit(self, index: int, goal: Goal) -> tuple[Fit | str, bool]:
        candidate, alignment = self.candidates[index], self.unfinished[index]
        component: Any = None
        key = (index, 1) if alignment and alignment.heavy_run else (index,)
        fit, rng = None, self.rng(Stage.CHECK, *key)
        try:
            with deadline(goal.seconds_left, _LEAST_FITTING / len(self.candidates)):
                if alignment is not None:
                    alignment.advance()
                    component = alignment.component
                elif candidate.fit is not None:
                    component = candidate.fit(self.rng(Stage.FIT, index))
                fit = _piloted(key, candidate, component, rng)
                stage("Cross-checking")
                return replace(fit, check=component.cross_check(fit.pilot.estimate, rng)), True
        except OutOfTime:
            component = component or (alignment and alignment.component)
        if component is None:
            return (
                f"Model {candidate.name!r} has no estimate: the time ran out. {_GO_ON}",
                False,
            )
        fit = fit or _piloted(key, candidate, component, rng)
        warning = f"Model {candidate.name!r}: the time ran out before its fit was checked. {_GO_ON}"
        return replace(fit, warnings=(warning,)), False


def _piloted(
    key: tuple[int, ...], candidate: Candidate, component: Component, rng: np.random.Generator
) -> Fit:
    least = max(2, component.group)
    size = power_of_two(_PILOT_SECONDS / REPLICATES / component.cost, least, 256)
    started = time.monotonic()
    pilot = RatioSummary.of(component.propose(size, rng.spawn(REPLICATES)))
    pace = (time.monotonic() - started) / pilot.count
    if np.isnan(pilot.estimate.value):
        raise NoDensity("its density was zero at every proposal. Check the model's support.")
    warnings = tuple(f"Model {candidate.name!r}: {message}" for message in component.warnings)
    return Fit(key, candidate, component, pilot, pace, Estimate(np.nan, np.nan), warnings)
