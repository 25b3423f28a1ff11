"""`compare_terms`: every sub-model of one model."""

import warnings
from typing import Any

import numpy as np

from pymc_mixbf._compare import Seed
from pymc_mixbf._declare.bambi_models import is_bambi
from pymc_mixbf._declare.forms import Built, resolve
from pymc_mixbf._errors import ModelError, ReliabilityWarning
from pymc_mixbf._locks import GRAPH_LOCK
from pymc_mixbf._progress import activity, showing
from pymc_mixbf._records import Options
from pymc_mixbf._run import arguments as check
from pymc_mixbf._terms.bambi_terms import bambi_submodels
from pymc_mixbf._terms.family import FULL, Family, HasTerms
from pymc_mixbf._terms.findings import Extras
from pymc_mixbf._terms.prior import SpacePrior, TermsPrior, check_prior
from pymc_mixbf._terms.result import TermComparison, Terms
from pymc_mixbf._terms.run import weigh
from pymc_mixbf._terms.source import FittedModels
from pymc_mixbf._terms.submodels import SubModels
from pymc_mixbf._workers import using_cores


def compare_terms(
    model: Any,
    data: Any = None,
    *,
    terms: Terms | None = None,
    model_prior: TermsPrior = None,
    target_mcse: float | None = None,
    max_seconds: float | None = None,
    draws: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> TermComparison:
    """Which terms matter: Bayes factors for every allowed subset of them, and for each one.

    Parameters
    ----------
    model
        A function of `data` or a `pm.Model` that uses `optional`, a `bambi.Model`, or a
        `defaults.Linear`. Every sub-model has its priors. Variables that are in all of them are
        shared, and only those may have an improper prior.
    data
        Passed untouched to a function. A `defaults.Linear` takes a DataFrame.
    terms
        The names of up to 100 terms to compare. The rest are in every model. By default they are
        every `optional`, or every term of a formula but its group terms, such as ``1|ID``. In a
        formula an interaction needs its lower terms.
    model_prior
        None makes all allowed models equally probable. A number is each term's chance, and
        "beta-binomial" makes all sizes equally probable. A function takes a model's set of terms,
        and returns its weight.
    target_mcse, max_seconds
        As for `compare`, of the inclusion Bayes factors and of those between the 64 most probable
        models. By default the MCSE is 0.001 if that is quick, otherwise 0.02, and 0.04 if that
        would take more than about five seconds.
    draws, chains
        The size of the trace and of posteriors. They do not change the Bayes factors.
    cores, random_seed, progressbar
        As for `compare`.

    Raises
    ------
    ModelError
        If a model has no Bayes factor, or the terms or the data are at fault.

    Warns
    -----
    ReliabilityWarning
        For each reason why the errors cannot be believed.
    """
    goal = check.goal_of(target_mcse, max_seconds)
    seed = check.seed_sequence(random_seed)
    options = Options(
        draws=check.whole("draws", draws, check.LEAST_DRAWS),
        chains=check.whole("chains", chains, 1),
        cores=check.check_cores(cores),
    )
    check_prior(model_prior)
    with showing(bool(progressbar)), activity("Terms", "Checking the priors and the data"):
        family = _family(model, data, terms)
        prior = SpacePrior.of(family.space, model_prior)
        with using_cores(options.cores), np.errstate(all="ignore"):
            findings, estimator = weigh(family, prior, options, goal, seed)
    for message in findings.warnings:
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return TermComparison(findings, Extras(), FittedModels(estimator, findings))


def _family(model: Any, data: Any, terms: Any) -> Family:
    if isinstance(model, dict | list | tuple):
        raise ModelError(
            f"compare_terms takes one model, not a {type(model).__name__} of them. Pass the model "
            "with all the terms, or use compare."
        )
    with GRAPH_LOCK:
        source = resolve(FULL, model, data)
        if is_bambi(source):
            return bambi_submodels(source, terms)
        if isinstance(source, Built):
            return SubModels(source, terms)
    if isinstance(source, HasTerms):
        return source._family(data, terms)
    raise ModelError(f"{source!r} has no terms to compare. Use compare.")
