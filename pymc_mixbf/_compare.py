"""The pipeline: declare the models, fit each alone, sample their mixture, report."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_mixbf._compat import trace_groups
from pymc_mixbf._declare import declare
from pymc_mixbf._errors import ModelError, ReliabilityWarning
from pymc_mixbf._hypermodel import complete_trace
from pymc_mixbf._records import FloatArray, Options, Outcome, Trace
from pymc_mixbf._results.comparison import Comparison
from pymc_mixbf._results.names import ModelPrior, check_model_prior
from pymc_mixbf._run import arguments as check
from pymc_mixbf._run import independence, markov
from pymc_mixbf._run.goal import Goal
from pymc_mixbf._run.pilot import prepare

Models = Mapping[str, Any] | Sequence[Any]
AlphaPrior = Mapping[str, float] | Sequence[float] | FloatArray | float | None
Seed = int | Sequence[int] | np.random.Generator | np.random.RandomState | None


def compare(
    models: Models,
    data: Any = None,
    *,
    shared: str | Iterable[str] = (),
    align: bool = True,
    sampler: str = "auto",
    alpha_prior: AlphaPrior = None,
    model_prior: ModelPrior = None,
    target_mcse: float | None = None,
    max_seconds: float | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    check_data: bool = True,
    step: Callable[[pm.Model], Any] | None = None,
) -> Comparison:
    """Bayes factors between two or more models, with their Monte Carlo errors.

    Parameters
    ----------
    models
        Models by name, or a list of functions. A model is a function of `data` that declares
        observed variables or returns its log-likelihood, a `pm.Model`, a `bambi.Model`, or a
        model from `pymc_mixbf.epidemics`.
    data
        Passed untouched to each function.
    shared
        Names of variables that are one and the same in the models that declare them. Only these
        may have an improper prior, and then every model must declare them.
    align
        False builds the paper's hypermodel, where an idle model's parameters follow their prior.
    sampler
        "independence" evaluates independent proposals in batches. "auto" does too, and tries
        NUTS for a model whose weights are heavy-tailed. "nuts" and "gibbs" (the paper's
        allocation variables) run Markov chains on the hypermodel, and are far less precise.
    alpha_prior
        Dirichlet concentrations of the mixing weights, used as given. None balances the models.
        It never changes what is estimated.
    model_prior
        Prior model probabilities by name. They change probabilities, never Bayes factors.
    target_mcse, max_seconds
        Go on until every log Bayes factor is this precise, or the time is up. A note in the
        result says which. Fitting the models counts towards the time but is not cut short.
    draws, tune, chains
        As in `pm.sample`. The independence sampler needs no tuning, and draws proposals in
        proportion to ``draws * chains``.
    cores, random_seed, progressbar
        As in `pm.sample`. Without `max_seconds`, one seed gives one answer on any number of cores.
    check_data
        False compares models even though their observed values differ. The Bayes factor is then
        right only if you have added the Jacobian between the two forms of the data.
    step
        For the "gibbs" sampler: a function of the hypermodel that returns the `updates` of
        `steps.Allocation`.

    Raises
    ------
    ModelError
        If a model has no Bayes factor, or the models see different data.

    Warns
    -----
    ReliabilityWarning
        For each reason why the errors cannot be believed.
    """
    goal, seed = check.goal_of(target_mcse, max_seconds), check.seed_sequence(random_seed)
    options = Options(
        shared=check.check_shared(shared),
        align=check.flag("align", align),
        sampler=check.check_sampler(sampler, step),
        step=step,
        draws=check.whole("draws", draws, check.LEAST_DRAWS),
        tune=check.whole("tune", tune, 0),
        chains=check.whole("chains", chains, 1),
        cores=check.check_cores(cores),
        progressbar=bool(progressbar),
    )
    check_data = check.flag("check_data", check_data)
    candidates = declare(models, data, shared=options.shared, check_data=check_data)
    names = [candidate.name for candidate in candidates]
    options = replace(options, alpha_prior=check.check_alpha_prior(alpha_prior, names))
    model_prior = check_model_prior(model_prior, names)

    prepared = prepare(candidates, options, seed)
    batched = align and step is None and sampler in ("auto", "independence")
    sample = independence.sample if batched or len(prepared.pilots) < 2 else markov.sample
    return _reported(sample(prepared, options, goal), model_prior)


def hypermodel(
    models: Models,
    data: Any = None,
    *,
    shared: str | Iterable[str] = (),
    align: bool = True,
    alpha_prior: Any = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    check_data: bool = True,
) -> pm.Model:
    """The mixture of the models as a `pm.Model`, to sample as you like and pass to `from_trace`.

    The arguments are those of `compare`, except that `alpha_prior` may also be any distribution
    on the simplex, made with ``.dist``.
    """
    seed = check.seed_sequence(random_seed)
    options = Options(
        shared=check.check_shared(shared),
        align=check.flag("align", align),
        cores=check.check_cores(cores),
        progressbar=bool(progressbar),
    )
    check_data = check.flag("check_data", check_data)
    candidates = declare(models, data, shared=options.shared, check_data=check_data)
    distribution = alpha_prior if hasattr(alpha_prior, "owner") else None
    if distribution is None:
        names = [candidate.name for candidate in candidates]
        options = replace(options, alpha_prior=check.check_alpha_prior(alpha_prior, names))

    prepared = prepare(candidates, options, seed)
    if prepared.failures:
        raise ModelError("\n".join(prepared.failures))
    model = markov.build(prepared, options, distribution)
    model._mixbf_prepared = prepared
    return model


def from_trace(trace: Trace, model: pm.Model, *, model_prior: ModelPrior = None) -> Comparison:
    """The comparison from a trace of `model`, which `hypermodel` returned."""
    trace = complete_trace(trace, model)
    sizes = trace_groups(trace)["posterior"].sizes
    options = Options(chains=sizes["chain"], draws=sizes["draw"])
    chains = markov.Chains(model._mixbf_prepared, options, trace)
    return _reported(chains.outcome(Goal(None, None)), model_prior)


def _reported(outcome: Outcome, model_prior: ModelPrior) -> Comparison:
    for message in outcome.warnings:
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
    return Comparison(outcome, model_prior)
