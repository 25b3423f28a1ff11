"""`compare_many`, `prior_sensitivity` and `sequential`."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from itertools import dropwhile
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._compare import Seed
from pymc_mixbf._compat import PYMC_MODEL
from pymc_mixbf._declare.bambi_models import is_bambi
from pymc_mixbf._declare.forms import name_models
from pymc_mixbf._errors import ModelError, ReliabilityWarning
from pymc_mixbf._results import check_model_prior
from pymc_mixbf._study.curves import Sensitivity, Sequence
from pymc_mixbf._study.jobs import Job, PathLike, run_study
from pymc_mixbf._study.rows import checked_sizes, first_rows, row_count
from pymc_mixbf._study.study import Study

_EFFORT_OPTIONS = {"target_mcse", "max_seconds", "draws", "sampler", "align", "step"}
_STUDY_MCSE = 0.01  # 1% of a Bayes factor, which is finer than a study's plot or table shows
_LOOKS = 50  # enough for a smooth line


def compare_many(
    models: Any,
    datasets: Iterable[Any] | Mapping[Hashable, Any],
    *,
    executor: Executor | None = None,
    folder: PathLike | None = None,
    posteriors: bool = False,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Study:
    """Compare the same models on each of many data sets.

    A data set that fails is recorded in the study's `errors`, and the rest go on.

    Parameters
    ----------
    models
        As for `compare`, but each must take the data: a function, or an epidemic model.
    datasets
        A list of data sets, or a mapping from labels to data sets.
    executor
        Any `concurrent.futures.Executor`, or a Dask client. The default runs the data sets one
        after another in this process.
    folder
        Where to keep each result as it comes. Called again, the study does only what is missing.
    posteriors
        Whether to keep each model's posterior, which takes time and space.
    random_seed
        With a data set's position it fixes that data set's result, wherever and whenever it runs.
    progressbar
        Whether to show how many data sets are done.
    options
        Passed to `compare`. Unless they choose a sampler or how long to run, `target_mcse` is
        0.01, which a study seldom needs to beat. Pass None for the precision of a lone `compare`.

    Returns
    -------
    Study
        With `results`, `errors` and a `summary`.
    """
    named = models_of_data(models, options)
    if isinstance(datasets, str | bytes | pd.DataFrame) or not isinstance(datasets, Iterable):
        raise TypeError(
            "`datasets` must be a list of data sets, or a mapping from labels to data sets, not "
            f"a {type(datasets).__name__}."
        )
    items = dict(datasets.items() if isinstance(datasets, Mapping) else enumerate(datasets))
    if not items:
        raise ValueError("`datasets` is empty.")
    if not _EFFORT_OPTIONS & options.keys():
        options["target_mcse"] = _STUDY_MCSE
    job = Job(_OverData(named), options, posteriors)
    entries = run_study(job, items, executor, folder, random_seed, progressbar)
    study = Study(entries, by_label=isinstance(datasets, Mapping))
    _warn(study)
    return study


def prior_sensitivity(
    models: Callable[[Any], Any],
    data: Any = None,
    *,
    values: Iterable[Hashable],
    executor: Executor | None = None,
    folder: PathLike | None = None,
    posteriors: bool = False,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Sensitivity:
    """How the Bayes factors depend on a prior: ``compare(models(value), data)`` for each value.

    `models` is a function that gives the models for one value, such as the scale of a prior, or
    that gives one model for `compare_terms`. A value may be a pair of numbers. The other arguments
    are those of `compare_many`.

    A model that does not change is fitted once. One that changes only in its numbers is fitted at a
    few values, and reweighed for the rest. By default the MCSE is then at most about 0.03.

    Returns
    -------
    Curve
        A study by value, whose `plot` draws the curve, or for pairs a map.
    """
    if not callable(models):
        raise TypeError("`models` must be a function that takes a value and returns the models.")
    listed = list(map(_plain, values))
    if not all(isinstance(value, Hashable) for value in listed):
        raise TypeError("Each of `values` must be a number, a text or a tuple.")
    if not listed or len(set(listed)) < len(listed):
        raise ValueError("`values` must hold at least one value, and none twice.")
    job = Job(_OverValues(models, data), options, posteriors, varies="models")
    entries = run_study(job, {v: v for v in listed}, executor, folder, random_seed, progressbar)
    curve = Sensitivity(entries, by_label=True)
    _warn(curve)
    return curve


def sequential(
    models: Any,
    data: Any,
    *,
    looks: Iterable[int] | None = None,
    executor: Executor | None = None,
    folder: PathLike | None = None,
    posteriors: bool = False,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Sequence:
    """The evidence as the data came in: the comparison on the first n rows, for each n in `looks`.

    `data` is an array, a frame, or a mapping or tuple of them, each of which is cut to its first n
    rows. By default there are about 50 looks, from the first that the models accept up to all the
    rows. `models` may also be one model for `compare_terms`. The other arguments are those of
    `compare_many`.

    Returns
    -------
    Curve
        A study by n, whose `plot` draws the evidence against it.
    """
    named = (
        models_of_data(models, options) if isinstance(models, Iterable) else _unbuilt("", models)
    )
    count = row_count(data)
    usual = np.unique(np.linspace(0, count, _LOOKS + 1)[1:].round().clip(min(2, count))).astype(int)
    sizes = usual.tolist() if looks is None else checked_sizes("looks", looks)
    if sizes[-1] > count:
        raise ValueError(f"`looks` go up to {sizes[-1]}, but the data have {count} rows.")
    if not _EFFORT_OPTIONS & options.keys():
        options["target_mcse"] = _STUDY_MCSE
    items: dict[Hashable, Any] = {n: first_rows(data, partial(min, n)) for n in sizes}
    job = Job(_OverData(named), options, posteriors, varies="data")
    entries = run_study(job, items, executor, folder, random_seed, progressbar)
    if looks is None:  # the first few rows may have a single level, or no spread
        entries = (
            list(dropwhile(lambda entry: entry.error.startswith("ModelError"), entries)) or entries
        )
    study = Sequence(entries, by_label=True)
    _warn(study)
    return study


def models_of_data(models: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """By name. Each must take the data."""
    named = name_models(models)
    if len(named) < 2:
        raise ModelError("A study needs at least two models, but was given one.")
    check_model_prior(options.get("model_prior"), list(named))
    return {name: _unbuilt(f" '{name}'", model) for name, model in named.items()}


def _unbuilt(name: str, model: Any) -> Any:
    if isinstance(model, PYMC_MODEL) or is_bambi(model):
        raise ModelError(
            f"Model{name} already holds its data, so it would ignore the data sets. Pass a "
            "function that takes a data set and builds the model."
        )
    return model


@dataclass(frozen=True)
class _OverData:
    models: Any

    def __call__(self, data: Any) -> tuple[Any, Any]:
        return self.models, data


@dataclass(frozen=True)
class _OverValues:
    models: Callable[[Any], Any]
    data: Any

    def __call__(self, value: Any) -> tuple[Any, Any]:
        return self.models(value), self.data


def _plain(value: Any) -> Any:
    """Python's own numbers, and a tuple for a pair that came as a list or an array."""
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    is_pair = (
        isinstance(value, list) and len(value) == 2 and all(isinstance(x, Real) for x in value)
    )
    return tuple(value) if is_pair else value


def _warn(study: Study) -> None:
    for kind, message in study._problems().items():
        category = ReliabilityWarning if kind == "unreliable" else UserWarning
        warnings.warn(message, category, stacklevel=3)
