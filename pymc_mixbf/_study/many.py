"""`compare_many` and `prior_sensitivity`."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._compare import Seed
from pymc_mixbf._compat import PYMC_MODEL
from pymc_mixbf._declare.bambi_models import is_bambi
from pymc_mixbf._declare.forms import name_models
from pymc_mixbf._errors import ModelError, ReliabilityWarning
from pymc_mixbf._results import check_model_prior
from pymc_mixbf._study.jobs import Job, PathLike, run_study
from pymc_mixbf._study.study import Sensitivity, Study

_EFFORT_OPTIONS = {"target_mcse", "max_seconds", "draws", "sampler", "align", "step"}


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
    named = name_models(models)
    if len(named) < 2:
        raise ModelError("A study needs at least two models, but was given one.")
    for name, model in named.items():
        if isinstance(model, PYMC_MODEL) or is_bambi(model):
            raise ModelError(
                f"Model '{name}' already holds its data, so it would ignore the data sets. Pass a "
                "function that takes a data set and builds the model."
            )
    check_model_prior(options.get("model_prior"), list(named))
    if isinstance(datasets, str | bytes | pd.DataFrame) or not isinstance(datasets, Iterable):
        raise TypeError(
            "`datasets` must be a list of data sets, or a mapping from labels to data sets, not "
            f"a {type(datasets).__name__}."
        )
    items = dict(datasets.items() if isinstance(datasets, Mapping) else enumerate(datasets))
    if not items:
        raise ValueError("`datasets` is empty.")
    if not _EFFORT_OPTIONS & options.keys():
        options["target_mcse"] = 0.01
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

    `models` is a function that gives the models for one value, such as the scale of a prior. The
    other arguments are those of `compare_many`, but `target_mcse` has the default of `compare`.

    Returns
    -------
    Sensitivity
        A study by value, whose `plot` draws the curve.
    """
    if not callable(models):
        raise TypeError("`models` must be a function that takes a value and returns the models.")
    listed = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not all(isinstance(value, Hashable) for value in listed):
        raise TypeError("Each of `values` must be a number, a text or a tuple.")
    if not listed or len(set(listed)) < len(listed):
        raise ValueError("`values` must hold at least one value, and none twice.")
    job = Job(_OverValues(models, data), options, posteriors)
    entries = run_study(job, {v: v for v in listed}, executor, folder, random_seed, progressbar)
    curve = Sensitivity(entries, by_label=True)
    _warn(curve)
    return curve


@dataclass(frozen=True)
class _OverData:
    models: dict[str, Any]

    def __call__(self, data: Any) -> tuple[Any, Any]:
        return self.models, data


@dataclass(frozen=True)
class _OverValues:
    models: Callable[[Any], Any]
    data: Any

    def __call__(self, value: Any) -> tuple[Any, Any]:
        return self.models(value), self.data


def _warn(study: Study) -> None:
    for kind, message in study._problems().items():
        category = ReliabilityWarning if kind == "unreliable" else UserWarning
        warnings.warn(message, category, stacklevel=3)
