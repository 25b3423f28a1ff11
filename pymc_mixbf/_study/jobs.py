"""Run the comparisons of a study: seed them, send them out, and keep what comes back."""

import os
import pickle
import warnings
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from pymc_mixbf._compare import Seed, compare
from pymc_mixbf._errors import ModelError, ReliabilityWarning
from pymc_mixbf._progress import activity, showing
from pymc_mixbf._results import Comparison, compact
from pymc_mixbf._run.arguments import seed_sequence
from pymc_mixbf._study.folder import Folder
from pymc_mixbf._study.scheduling import Finished, Tasks, finished
from pymc_mixbf._study.study import Entry

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Job:
    """What every comparison of a study has in common."""

    problem: Callable[[Any], tuple[Any, Any]]  # from an item to the models and their data
    options: dict[str, Any]
    posteriors: bool

    def __call__(self, item: Any, seed: int) -> Comparison | str:
        """The result, or what went wrong: as text, since not every exception can be pickled."""
        # The study warns once for all. Unlike `catch_warnings`, this filter is safe in threads.
        warnings.filterwarnings("ignore", category=ReliabilityWarning, module=__name__)
        try:
            result = compare(
                *self.problem(item), random_seed=seed, progressbar=False, **self.options
            )
            return compact(result, self.posteriors)
        except Exception as error:
            return _described(error)


def run_study(
    job: Job,
    items: Mapping[Hashable, Any],
    executor: Executor | None,
    path: PathLike | None,
    random_seed: Seed,
    progressbar: bool,
) -> list[Entry]:
    """One entry for each item. Those that the folder at `path` holds are not run again."""
    if job.options.get("fits") is not None:
        raise ValueError(
            "A fit is of one comparison's models and data, so a study takes no `fits`."
        )
    with suppress(ModelError):  # `compare` checks its options before it misses the models
        compare((), None, **job.options)
    executor = _checked(executor)
    with ExitStack() as stack:
        folder = None
        if path is not None:
            folder = stack.enter_context(closing(Folder(Path(path).expanduser())))
        root = folder.seed() if folder and random_seed is None else None
        if root is None:
            root = int(seed_sequence(random_seed).generate_state(1, np.uint64)[0])
        seeds = [int(np.random.default_rng([root, i]).integers(2**53)) for i in range(len(items))]

        done: dict[int, Comparison | str] = {}
        if folder:
            settings = {key: value for key, value in job.options.items() if key != "cores"}
            settings["posteriors"] = job.posteriors
            done |= folder.resume(root, job.problem, settings, items)
        tasks = {i: (item, seeds[i]) for i, item in enumerate(items.values()) if i not in done}

        row = activity(f"{len(items)} data sets", "Comparing", len(items))
        with showing(progressbar), row as advance, closing(_dispatch(job, tasks, executor)) as ends:
            advance(len(done))
            for i, end in ends:
                done[i] = _described(end) if isinstance(end, Exception) else end
                if folder and isinstance(end, Comparison):
                    folder.write(i, end)
                advance(1)
    return [Entry(label, seeds[i], done[i]) for i, label in enumerate(items)]


def _dispatch(job: Job, tasks: Tasks, executor: Executor | None) -> Finished:
    if executor is None:
        return ((i, job(*arguments)) for i, arguments in tasks.items())
    # The executor has the cores. Plain pickle, which pools use, cannot carry a notebook's models.
    packed = _packed(replace(job, options={"cores": 1, **job.options}), "The models")
    sent = {
        i: (packed, _packed(item, f"The data set at position {i}"), seed)
        for i, (item, seed) in tasks.items()
    }
    return finished(_unpack_and_run, sent, executor)


def _packed(value: Any, subject: str) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise TypeError(
            f"{subject} cannot be sent to a worker ({error}). Take that object out, or pass no "
            "executor."
        ) from error


def _unpack_and_run(job: bytes, item: bytes, seed: int) -> Comparison | str:
    return pickle.loads(job)(pickle.loads(item), seed)


def _checked(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client, whose own futures are of another kind
        return executor.get_executor(pure=False)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor or a Dask client, not {executor!r}."
        )
    return executor


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
