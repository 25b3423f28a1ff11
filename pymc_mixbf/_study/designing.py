"""`design`: how often a study of each size would end in compelling evidence."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from pymc_mixbf._compare import Seed, compare
from pymc_mixbf._errors import ModelError, ReliabilityWarning, described
from pymc_mixbf._progress import activity, showing
from pymc_mixbf._records import Estimate
from pymc_mixbf._related.solved import Solved
from pymc_mixbf._related.sweep import Sweep
from pymc_mixbf._run.arguments import flag, whole
from pymc_mixbf._study.design import Design, Look, Simulations, margin
from pymc_mixbf._study.folder import Folder
from pymc_mixbf._study.jobs import PathLike, check_options, dispatch, key_of, root_seed, settings_of
from pymc_mixbf._study.many import models_of_data
from pymc_mixbf._study.rows import checked_sizes, first_rows
from pymc_mixbf._study.simulations import SimulationFiles
from pymc_mixbf._workers import one_blas_thread

# Errors of a log Bayes factor: at first, and at the least, if it is very near the threshold.
_ROUGH, _FINEST = 0.15, 0.01
_CLEAR = 4.0  # errors from the threshold, beyond which more precision would change no decision
# Simulations in a task, which share one full fit; and tasks that even a small design is cut into.
_MOST_TOGETHER, _FEWEST_TASKS = 100, 4


def design(
    models: Any,
    simulate: Callable[[int, np.random.Generator], Any],
    *,
    sizes: int | Iterable[int],
    simulations: int = 1000,
    threshold: float = 10,
    stop_early: bool = False,
    executor: Executor | None = None,
    folder: PathLike | None = None,
    posteriors: bool = False,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Design:
    """The chance of compelling, misleading and undecided evidence, for each size of study.

    Parameters
    ----------
    models
        As for `compare_many`.
    simulate
        ``simulate(n, rng)`` makes one data set of size n, with the generator that it is given.
    sizes, simulations
        The values of n, and how many data sets to make of each.
    threshold
        The Bayes factor by which a model must beat every other for the evidence to be compelling.
    stop_early
        Whether the sizes are looks at one growing data set, which stops at the first compelling
        evidence. It is then made at the largest size, with its rows in the order of collection.
    executor, folder, random_seed, progressbar
        As for `compare_many`. A folder's simulations are kept if more are asked for.
    posteriors
        Must be False, since only each simulation's evidence is kept.
    options
        Passed to `compare`. Only a Bayes factor near the threshold is refined, to `target_mcse`,
        which is 0.01 by default.

    Returns
    -------
    Design
        With a `summary` and a `plot`.
    """
    if not isinstance(models, Iterable):
        raise ModelError(
            "A design needs the models to choose between, as a list or a mapping. For a term, give "
            "one model with it and one without."
        )
    named, looks = models_of_data(models, options), checked_sizes("sizes", sizes)
    if not callable(simulate):
        raise TypeError(
            "`simulate` must be a function of the size and a generator: simulate(n, rng)."
        )
    if (
        isinstance(threshold, bool)
        or not isinstance(threshold, Real)
        or not 1 < float(threshold) < math.inf
    ):
        raise ValueError(f"threshold must be a Bayes factor above 1, not {threshold!r}.")
    if posteriors:
        raise ValueError("A design keeps no posteriors. Use compare_many on data sets of your own.")
    check_options(options)
    Design._check_names(list(named))
    count = whole("simulations", simulations, 1)
    series = [tuple(looks)] if flag("stop_early", stop_early) else [(size,) for size in looks]
    with ExitStack() as stack:
        kept = (
            None
            if folder is None
            else stack.enter_context(closing(Folder(Path(folder).expanduser())))
        )
        job = _Simulator(named, simulate, float(threshold), root_seed(random_seed, kept), options)
        files = kept and SimulationFiles(
            kept, job.seed, (named, simulate), options | {"threshold": job.threshold}
        )
        done: Simulations = files.read() if files else {}
        tasks = _tasks(series, count, done)
        row = activity(f"{count * len(series)} simulations", "Comparing", count * len(series))
        with showing(progressbar), row as advance, closing(dispatch(job, tasks, executor)) as ends:
            advance(count * len(series) - sum(len(numbers) for _, numbers in tasks.values()))
            for i, end in ends:
                own, numbers = tasks[i]
                if isinstance(end, Exception):
                    end = {(own, k): [Look.failed(described(end))] * len(own) for k in numbers}
                elif files:
                    files.write(end)
                done |= end
                advance(len(numbers))
    wanted = {(own, k): done[own, k] for own in series for k in range(count)}
    result = Design(tuple(named), wanted, job.threshold, stop_early)
    for kind, message in result._problems().items():
        warnings.warn(
            message, ReliabilityWarning if kind == "flagged" else UserWarning, stacklevel=2
        )
    return result


def _tasks(
    series: Sequence[tuple[int, ...]], count: int, done: Simulations
) -> dict[int, tuple[tuple[int, ...], list[int]]]:
    most = min(_MOST_TOGETHER, math.ceil(count * len(series) / _FEWEST_TASKS))
    missing = {own: [k for k in range(count) if (own, k) not in done] for own in series}
    parts = [
        (own, left[i : i + most])
        for own, left in missing.items()
        for i in range(0, len(left), most)
    ]
    return dict(enumerate(parts))


@dataclass(frozen=True)
class _Simulator:
    models: dict[str, Any]
    simulate: Callable[[int, np.random.Generator], Any]
    threshold: float
    seed: int
    options: dict[str, Any]

    def __call__(self, sizes: tuple[int, ...], numbers: list[int]) -> Simulations:
        """Each simulation's looks, up to the first that decides it."""
        found: dict[int, list[Look]] = {k: [] for k in numbers}
        data = {}
        for k in numbers:
            try:
                made = self.simulate(sizes[-1], np.random.default_rng([self.seed, sizes[-1], k]))
                data[k] = [_part(made, size / sizes[-1]) for size in sizes]
            except Exception as error:
                found[k] = [Look.failed(f"simulate: {described(error)}")] * len(sizes)
        for position, size in enumerate(sizes):
            for k, look in self._looks({k: own[position] for k, own in data.items()}, size).items():
                found[k].append(look)
                if look.winner(self.threshold) is not None:
                    del data[k]
        return {(sizes, k): looks for k, looks in found.items()}

    def _looks(self, data: dict[int, Any], size: int) -> dict[int, Look]:
        rngs = {k: np.random.default_rng([self.seed, size, k, 1]) for k in data}
        seeds = {k: int(rng.integers(2**53)) for k, rng in rngs.items()}
        if (settings := settings_of(self.options)) is None:
            return {k: self._compared(data[k], seeds[k]) for k in data}
        sweep = Sweep(replace(settings, target_mcse=_ROUGH), key_of, the_same=False)
        with showing(False), one_blas_thread(), np.errstate(all="ignore"):
            for k, own in data.items():
                sweep.add(k, self.models, own, seeds[k])
            sweep.share()
            finest = settings.target_mcse or _FINEST
            return {k: self._decided(sweep.parts(k), finest, rngs[k]) for k in data}

    def _decided(self, parts: Any, finest: float, rng: np.random.Generator) -> Look:
        causes = (
            [parts] if isinstance(parts, str) else [own for _, own in parts if isinstance(own, str)]
        )
        if causes:
            return Look.failed(causes[0])
        solved: list[Solved] = [own for _, own in parts]
        aim = _ROUGH
        while True:
            estimates = [own.log_marginal for own in solved]
            best, rival, gap = margin(estimates)
            if (
                abs(gap.value - math.log(self.threshold)) > _CLEAR * gap.error
                or min(aim, gap.error) <= finest
            ):
                return Look(tuple(estimates), is_flagged=not all(own.is_sound for own in solved))
            aim = max(min(aim, gap.error) / 3, finest)
            for i in best, rival:
                solved[i] = solved[i].refined(aim / math.sqrt(2), rng)

    def _compared(self, data: Any, seed: int) -> Look:
        """With a sampler of the user's choice."""
        warnings.filterwarnings("ignore", category=ReliabilityWarning, module=__name__)
        try:
            result = compare(self.models, data, random_seed=seed, progressbar=False, **self.options)
        except Exception as error:
            return Look.failed(described(error))
        best = result.summary().index[0]
        own = [Estimate(result.log_bf(name, best), result.mcse(name, best)) for name in self.models]
        if any(math.isnan(estimate.value) for estimate in own):
            return Look.failed(result.warnings[0])
        return Look(tuple(own), is_flagged=not result.reliable)


def _part(data: Any, share: float) -> Any:
    """A size may count subjects who each give several rows."""
    return data if share == 1 else first_rows(data, lambda length: round(share * length))
