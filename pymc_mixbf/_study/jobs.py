"""Run the comparisons of a study: seed them, send them out, and keep what comes back."""

import inspect
import os
import pickle
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import cloudpickle
import numpy as np

from pymc_mixbf._compare import Seed, compare
from pymc_mixbf._compare_terms import compare_terms
from pymc_mixbf._declare.forms import name_models
from pymc_mixbf._errors import ModelError, ReliabilityWarning, described
from pymc_mixbf._progress import activity, showing
from pymc_mixbf._records import Options
from pymc_mixbf._related.sweep import Settings, Sweep
from pymc_mixbf._results import Comparison, compact
from pymc_mixbf._run.arguments import check_cores, check_shared, seed_sequence
from pymc_mixbf._study.digest import digest, unread
from pymc_mixbf._study.files import Result
from pymc_mixbf._study.folder import Folder
from pymc_mixbf._study.scheduling import Finished, Tasks, finished
from pymc_mixbf._study.study import Entry
from pymc_mixbf._terms.result import TermComparison
from pymc_mixbf._workers import one_blas_thread

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Job:
    """What every comparison of a study has in common."""

    problem: Callable[[Any], tuple[Any, Any]]  # from an item to the models and their data
    options: dict[str, Any]
    posteriors: bool
    varies: Literal["models", "data", None] = None  # if the comparisons are to share their work

    def __call__(self, item: Any, seed: int) -> Result | str:
        """The result, or what went wrong."""
        try:
            return self._alone(*self.problem(item), seed)
        except Exception as error:
            return described(error)

    def _alone(self, models: Any, data: Any, seed: int) -> Result:
        # The study warns once for all. Unlike `catch_warnings`, this filter is safe in threads.
        warnings.filterwarnings("ignore", category=ReliabilityWarning, module=__name__)
        options: dict[str, Any] = self.options | {"random_seed": seed, "progressbar": False}
        if isinstance(models, Iterable):
            return compact(compare(name_models(models), data, **options), self.posteriors)
        result = compare_terms(models, data, **options)
        return TermComparison(result._findings, result._detached(self.posteriors))

    def together(self, tasks: Tasks, leaves_rest: bool) -> Finished:
        """With their common work done once. `leaves_rest` leaves out those that need more."""
        settings = settings_of(self.options)
        sweep = Sweep(settings, key_of, the_same=self.varies == "models") if settings else None
        swept = []
        for i, (item, seed) in tasks.items():
            try:
                models, data = self.problem(item)
                if sweep and isinstance(models, Iterable):
                    sweep.add(i, models, data, seed)
                    swept.append(i)
                    continue
                end: Result | str | None = None if leaves_rest else self._alone(models, data, seed)
            except Exception as error:
                end = described(error)
            if end is not None:
                yield i, end
        if sweep is not None:
            with _quietly():
                sweep.share()
            yield from (
                (i, self._swept(sweep, i)) for i in swept if sweep.is_shared(i) or not leaves_rest
            )

    def _swept(self, sweep: Sweep, index: int) -> Result | str:
        try:
            with _quietly():
                outcome = sweep.outcome(index)
            if isinstance(outcome, str):
                return outcome
            return compact(Comparison(outcome, self.options.get("model_prior")), self.posteriors)
        except Exception as error:
            return described(error)


@dataclass(frozen=True)
class _Together:
    job: Job
    options: dict[str, Any]

    def __call__(self, tasks: Tasks) -> dict[int, Result | str]:
        return dict(replace(self.job, options=self.options).together(tasks, leaves_rest=True))


@contextmanager
def _quietly() -> Iterator[None]:
    with showing(False), one_blas_thread(), np.errstate(all="ignore"):
        yield


def key_of(value: Any) -> Hashable:
    """Equal for two objects only if nothing in them differs."""
    found = digest(value, context=True)
    return object() if unread(found) else found


def check_options(options: Mapping[str, Any]) -> None:
    if options.get("fits") is not None:
        raise ValueError(
            "A fit is of one comparison's models and data, so a study takes no `fits`."
        )
    with suppress(ModelError):  # each checks its options before it misses the models
        (compare_terms if "terms" in options else compare)((), None, **options)


def settings_of(options: Mapping[str, Any]) -> Settings | None:
    """None if they ask for a sampler of the hypermodel, which cannot share a model's work."""
    given = {name: p.default for name, p in inspect.signature(compare).parameters.items()} | dict(
        options
    )
    if given["sampler"] not in ("auto", "independence") or not given["align"] or given["step"]:
        return None
    checked = Options(
        shared=check_shared(given["shared"]),
        draws=given["draws"],
        chains=given["chains"],
        cores=check_cores(given["cores"]),
    )
    return Settings(
        checked, *(given[k] for k in ("target_mcse", "max_seconds", "check_data", "alpha_prior"))
    )


def root_seed(random_seed: Seed, folder: Folder | None) -> int:
    kept = folder.seed() if folder and random_seed is None else None
    return int(seed_sequence(random_seed).generate_state(1, np.uint64)[0]) if kept is None else kept


def run_study(
    job: Job,
    items: Mapping[Hashable, Any],
    executor: Executor | None,
    path: PathLike | None,
    random_seed: Seed,
    progressbar: bool,
) -> list[Entry]:
    """One entry for each item. Those that the folder at `path` holds are not run again."""
    check_options(job.options)
    executor = _checked(executor)
    with ExitStack() as stack:
        folder = None
        if path is not None:
            folder = stack.enter_context(closing(Folder(Path(path).expanduser())))
        root = root_seed(random_seed, folder)
        seeds = [int(np.random.default_rng([root, i]).integers(2**53)) for i in range(len(items))]

        done: dict[int, Result | str] = {}
        if folder:
            settings = {key: value for key, value in job.options.items() if key != "cores"}
            settings["posteriors"] = job.posteriors
            done |= folder.resume(root, job.problem, settings, items)
        tasks = {i: (item, seeds[i]) for i, item in enumerate(items.values()) if i not in done}

        row = activity(f"{len(items)} data sets", "Comparing", len(items))
        with showing(progressbar), row as advance, closing(_ends(job, tasks, executor)) as ends:
            advance(len(done))
            for i, end in ends:
                done[i] = described(end) if isinstance(end, Exception) else end
                if folder and isinstance(end, Result):
                    folder.write(i, end)
                advance(1)
    return [Entry(label, seeds[i], done[i]) for i, label in enumerate(items)]


def _ends(job: Job, tasks: Tasks, executor: Executor | None) -> Finished:
    """One worker does what the comparisons share, and all of them what is left."""
    if job.varies is not None and executor is None:
        yield from job.together(tasks, leaves_rest=False)
        return
    shared: dict[int, Result | str] = {}
    if job.varies is not None and len(tasks) > 1:
        ((_, end),) = dispatch(_Together(job, job.options), {0: (tasks,)}, executor)
        shared = {} if isinstance(end, Exception) else end
    yield from shared.items()
    yield from dispatch(job, {i: task for i, task in tasks.items() if i not in shared}, executor)


def dispatch(job: Any, tasks: Tasks, executor: Executor | None) -> Finished:
    """`job` is a dataclass with `options`, which is called with each task's arguments."""
    if (executor := _checked(executor)) is None:
        return ((i, job(*arguments)) for i, arguments in tasks.items())
    # The executor has the cores. Plain pickle, which pools use, cannot carry a notebook's models.
    packed = _packed(replace(job, options={"cores": 1, **job.options}), "The models")
    sent = {
        i: (packed, _packed(task, f"The data set at position {i}")) for i, task in tasks.items()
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


def _unpack_and_run(job: bytes, task: bytes) -> Any:
    return pickle.loads(job)(*pickle.loads(task))


def _checked(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client, whose own futures are of another kind
        return executor.get_executor(pure=False)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor or a Dask client, not {executor!r}."
        )
    return executor
