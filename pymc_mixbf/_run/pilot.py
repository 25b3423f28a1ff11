"""Fit every model, and try a small batch of its proposals. None of this enters an estimate."""

from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, partial

import numpy as np

from pymc_mixbf._errors import ModelError
from pymc_mixbf._proposals import NoDensity, align
from pymc_mixbf._proposals.trial import power_of_two
from pymc_mixbf._records import Candidate, Component, FloatArray, Options
from pymc_mixbf._run.arguments import stream
from pymc_mixbf._stats.tally import Tally
from pymc_mixbf._workers import run_all

REPLICATES = 32


class Stage(IntEnum):
    """Keys of the random streams."""

    FIT, PROPOSE, CHECK, ALPHA, POSTERIOR, BUILD, CHAINS = range(7)


@dataclass(frozen=True)
class Pilot:
    index: int  # among the models given
    candidate: Candidate
    component: Component
    trial: Tally

    @property
    def name(self) -> str:
        return self.candidate.name

    @property
    def is_hopeless(self) -> bool:
        """Whether a single proposal carries the trial, or nearly."""
        return self.trial.ess < 2.5

    @cached_property
    def warnings(self) -> list[str]:
        return [f"Model {self.name!r}: {message}" for message in self.component.warnings]


@dataclass(frozen=True)
class Prepared:
    """The models of one comparison, ready to be sampled."""

    candidates: tuple[Candidate, ...]
    pilots: tuple[Pilot, ...]  # of those that could be fitted
    failures: tuple[str, ...]
    seed: np.random.SeedSequence

    @property
    def offsets(self) -> FloatArray:
        """Each fitted model's pilot estimate, by which the hypermodel is balanced."""
        return np.array([pilot.trial.estimate.value for pilot in self.pilots])

    def rng(self, stage: Stage, *key: int) -> np.random.Generator:
        return stream(self.seed, stage, *key)


def prepare(
    candidates: Sequence[Candidate], options: Options, seed: np.random.SeedSequence
) -> Prepared:
    tasks = [partial(_pilot, i, c, stream(seed, Stage.FIT, i)) for i, c in enumerate(candidates)]
    results = run_all(
        tasks, cores=options.cores, label="Fitting the models", progressbar=options.progressbar
    )
    pilots = tuple(result for result in results if isinstance(result, Pilot))
    failures = tuple(result for result in results if isinstance(result, str))
    if not pilots:
        raise ModelError("\n".join(failures))
    return Prepared(tuple(candidates), pilots, failures, seed)


def _pilot(index: int, candidate: Candidate, rng: np.random.Generator) -> Pilot | str:
    """The pilot, or why there is none: one model's failure leaves the others to be compared."""
    try:
        component = (
            candidate.fit(rng) if candidate.fit else align(candidate.name, candidate.model, rng)
        )
        size = power_of_two(
            0.03 / REPLICATES / component.cost, 2 * getattr(component, "group", 1), 256
        )
        trial = Tally.of(component.propose(size, rng.spawn(REPLICATES)))
        if np.isnan(trial.estimate.value):
            raise NoDensity("its density was zero at every proposal. Check the model's support.")
    except (ModelError, CancelledError, MemoryError):
        raise
    except NoDensity as error:
        return f"Model {candidate.name!r} has no estimate: {error}"
    except Exception as error:
        return (
            f"Model {candidate.name!r} has no estimate: fitting it raised {type(error).__name__}: "
            f"{error}. Check that pm.sample can sample it."
        )
    return Pilot(index, candidate, component, trial)
