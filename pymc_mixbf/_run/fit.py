"""Fit every model, try a small batch of its proposals, and check them by a second estimate."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np

from pymc_mixbf._errors import ModelError
from pymc_mixbf._mixtures.precision import Precision
from pymc_mixbf._progress import activity, stage
from pymc_mixbf._proposals.adaptation import Adaptation
from pymc_mixbf._proposals.sources.exploration import Start
from pymc_mixbf._proposals.sources.starts import NoDensity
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
GO_ON = "Call extend() to go on."


Unfinished = Mapping[int, Adaptation | None]


class Stage(IntEnum):
    """Keys of the random streams."""

    FIT, PROPOSE, CHECK, ALPHA, POSTERIOR, BUILD, CHAINS, HYPOTHESES = range(8)


@dataclass(frozen=True, eq=False)
class Fit:
    index: int  # among the models given
    candidate: Candidate
    component: Component
    pilot: RatioSummary
    pace: float  # seconds on the clock for one of the pilot's proposals; only a time limit uses it
    check: Estimate
    warnings: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.candidate.name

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
    def start(
        cls,
        candidates: Sequence[Candidate],
        seed: np.random.SeedSequence,
        goal: Goal,
        related: Start | None = None,
    ) -> "Fits":
        precision = Precision(goal.target_mcse and goal.target_mcse / np.sqrt(2))
        unfinished = {
            i: None
            if c.fit
            else Adaptation(
                c.name, c.model, stream(seed, Stage.FIT, i), c.given, precision, related
            )
            for i, c in enumerate(candidates)
        }
        return cls(tuple(candidates), seed, unfinished=unfinished)

    @property
    def fitted(self) -> list[Fit]:
        return [result for result in self.results.values() if isinstance(result, Fit)]

    @property
    def failures(self) -> list[str]:
        return [result for result in self.results.values() if isinstance(result, str)]

    def rng(self, stage: Stage, *key: int) -> np.random.Generator:
        return stream(self.seed, stage, *key)

    def advanced(self, cores: int, goal: Goal) -> "Fits":
        """As `attempted`, but it is an error if no model has an estimate or can still get one."""
        fits = self.attempted(cores, goal)
        if not fits.fitted and not fits.unfinished:
            raise ModelError("\n".join(fits.failures))
        return fits

    def attempted(self, cores: int, goal: Goal) -> "Fits":
        """With the unfinished models fitted, each within its share of any time limit."""
        end = goal.fraction(_FITTING_SHARE)
        fits = self._one_pass(cores, end) if self.unfinished else self
        if fits.unfinished and end.seconds_left > _LEAST_FITTING:  # which the others did not need
            fits = fits._one_pass(cores, end)
        return fits

    def _one_pass(self, cores: int, end: Goal) -> "Fits":
        waiting = list(self.unfinished)
        results, unfinished = dict(self.results), dict[int, Adaptation | None]()
        grace_ends = time.process_time() + _LEAST_FITTING

        def attempt(k: int) -> tuple[Fit | str, Unfinished]:
            index, count, left = waiting[k], len(waiting) - k, end.seconds_left
            name, grace = self.candidates[index].name, grace_ends - time.process_time()
            if max(left, grace) <= 0:
                return self.results.get(index, _out_of_time(name)), {index: self.unfinished[index]}
            # A share too short for any model would leave them all without an estimate.
            seconds = min(left, max(left * cores / count, _LEAST_FITTING / 2))
            with activity(repr(name), "Fitting"):
                return self._attempt(index, seconds, max(grace, 0.0) / min(count, 2))

        with using_cores(cores):
            attempts = spread(attempt, range(len(waiting)))
        for i, (result, rest) in zip(waiting, attempts, strict=True):
            results[i] = result
            unfinished |= rest
        return replace(self, results=dict(sorted(results.items())), unfinished=unfinished)

    def _attempt(self, index: int, seconds: float, grace: float) -> tuple[Fit | str, Unfinished]:
        """The fit or why there is none, and what to go on from. The other models go on."""
        name = self.candidates[index].name
        try:
            result, finished = self._fit(index, seconds, grace)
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

    def _fit(self, index: int, seconds: float, grace: float) -> tuple[Fit | str, bool]:
        """Within `seconds` on the clock, or `grace` of CPU time if that is longer."""
        candidate, adaptation = self.candidates[index], self.unfinished[index]
        component: Any = None
        fit, rng = None, self.rng(Stage.CHECK, index)
        try:
            with deadline(seconds, grace):
                if adaptation is not None:
                    adaptation.advance()
                    component = adaptation.component
                elif candidate.fit is not None:
                    component = candidate.fit(self.rng(Stage.FIT, index))
                fit = _piloted(index, candidate, component, rng)
                stage("Cross-checking")
                return replace(fit, check=component.cross_check(fit.pilot.estimate, rng)), True
        except OutOfTime:
            component = component or (adaptation and adaptation.component)
        if component is None:
            return _out_of_time(candidate.name), False
        fit = fit or _piloted(index, candidate, component, rng)
        warning = f"Model {candidate.name!r}: the time ran out before its fit was checked. {GO_ON}"
        return replace(fit, warnings=(warning,)), False


def _out_of_time(name: str) -> str:
    return f"Model {name!r} has no estimate: the time ran out. {GO_ON}"


def _piloted(
    index: int, candidate: Candidate, component: Component, rng: np.random.Generator
) -> Fit:
    least = max(2, component.group)
    size = power_of_two(_PILOT_SECONDS / REPLICATES / component.cost, least, 256)
    started = time.monotonic()
    pilot = RatioSummary.of(component.propose(size, rng.spawn(REPLICATES)))
    pace = (time.monotonic() - started) / pilot.count
    if np.isnan(pilot.estimate.value):
        raise NoDensity("its density was zero at every proposal. Check the model's support.")
    warnings = tuple(f"Model {candidate.name!r}: {message}" for message in component.warnings)
    return Fit(index, candidate, component, pilot, pace, Estimate(np.nan, np.nan), warnings)
