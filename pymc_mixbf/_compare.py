"""The road: declare the models, fit a proposal to each, sample the hypermodel, read the trace."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_mixbf._compat import trace_groups
from pymc_mixbf._declare import declare
from pymc_mixbf._declare.forms import name_models
from pymc_mixbf._errors import ModelError, ReliabilityWarning
from pymc_mixbf._hypermodel.assembly import assembly_of
from pymc_mixbf._hypermodel.evidence import read_trace
from pymc_mixbf._hypermodel.pymc_trace import completed_groups
from pymc_mixbf._progress import activity, listed, showing
from pymc_mixbf._records import FloatArray, Options, Outcome, Trace
from pymc_mixbf._results.comparison import Comparison
from pymc_mixbf._results.names import ModelPrior, check_model_prior
from pymc_mixbf._run import arguments as check
from pymc_mixbf._run import markov
from pymc_mixbf._run.fit import Fits
from pymc_mixbf._run.goal import Goal
from pymc_mixbf._run.loop import Run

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
    fits: Mapping[str, Trace] | None = None,
) -> Comparison:
    """Bayes factors between models, with their Monte Carlo errors, or one's marginal likelihood.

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
        "auto" and "independence" weigh independent proposals for each model, which is importance
        sampling. "nuts" and "gibbs" (the paper's allocation variables) run Markov chains on the
        hypermodel, and are far less precise.
    alpha_prior
        Dirichlet concentrations of the mixing weights, used as given. None balances the models.
        It never changes what is estimated.
    model_prior
        Prior model probabilities by name. They change probabilities, never Bayes factors.
    target_mcse, max_seconds
        By default the MCSE is about 0.001 if that takes under a second, and otherwise 0.02. With
        these, go on until every log Bayes factor is this precise, or the time is up. A note in the
        result says which. The time bounds the fitting too: what is unfinished is flagged, and
        `extend` goes on from it.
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
    fits
        Traces that you already have, by name, for some or all of the models: from `pm.sample`,
        nutpie, NumPyro or Bambi's `fit`. The first half of each chain starts the pilot chains
        and the search for modes, and the second half checks the estimate.

    Raises
    ------
    ModelError
        If a model has no Bayes factor, the models see different data, or a fit is not of its
        model and data. It is a `ValueError`.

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
    )
    with showing(bool(progressbar)):
        declared = _declared(models, data, options, check_data, seed, goal, fits)
        names = [candidate.name for candidate in declared.candidates]
        options = replace(options, alpha_prior=check.check_alpha_prior(alpha_prior, names))
        model_prior = check_model_prior(model_prior, names)
        outcome = Run(declared, options).towards(goal).outcome(goal)
    return _reported(outcome, model_prior)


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
    )
    distribution = alpha_prior if hasattr(alpha_prior, "owner") else None
    with showing(bool(progressbar)):
        fits = _declared(models, data, options, check_data, seed, Goal(None, None))
        if distribution is None:
            names = [candidate.name for candidate in fits.candidates]
            options = replace(options, alpha_prior=check.check_alpha_prior(alpha_prior, names))
        fits = fits.advanced(options.cores, Goal(None, None))
    if fits.failures:
        raise ModelError("\n".join(fits.failures))
    model = markov.build(fits, options, distribution)
    model._fits = fits
    return model


def from_trace(
    trace: Trace, model: pm.Model | None = None, *, model_prior: ModelPrior = None
) -> Comparison:
    """The comparison that a trace of the hypermodel holds.

    Any `Comparison.trace` needs no `model`, and gives that result's Bayes factors, errors and
    warnings. A trace that you sampled yourself needs the `model` that `hypermodel` returned.
    """
    groups = (
        trace_groups(trace) if hasattr(trace, "posterior") or hasattr(trace, "models") else None
    )
    if groups is None:
        raise ValueError(
            "The trace must be what pm.sample returns by default, with a posterior group, not "
            f"{type(trace).__name__}."
        )
    if model is None:
        if "models" not in groups:
            raise ValueError(
                "This trace is not that of a result, so it does not say what the models are. Pass "
                "the hypermodel that was sampled: from_trace(trace, model)."
            )
        return _reported(read_trace(groups), model_prior)
    groups = completed_groups(groups, model)
    sizes, align = groups["posterior"].sizes, assembly_of(model).aligned is not None
    options = Options(align=align, chains=sizes["chain"], draws=sizes["draw"])
    run = Run(model._fits, options, markov.Chains(model._fits, options, groups))
    return _reported(replace(run.outcome(Goal(None, None)), extend=None), model_prior)


def _declared(
    models: Models,
    data: Any,
    options: Options,
    check_data: bool,
    seed: np.random.SeedSequence,
    goal: Goal,
    traces: Any = None,
) -> Fits:
    check_data, named = check.flag("check_data", check_data), name_models(models)
    with activity(listed(list(named)), "Checking the priors and the data"):
        candidates = declare(named, data, shared=options.shared, check_data=check_data, fits=traces)
    return Fits.start(candidates, seed, goal)


def _reported(outcome: Outcome, model_prior: ModelPrior) -> Comparison:
    for message in outcome.warnings:
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
    return Comparison(outcome, model_prior)
