"""The result of a comparison."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_mixbf._compat import make_trace
from pymc_mixbf._errors import ReliabilityWarning
from pymc_mixbf._messages import is_about_fit
from pymc_mixbf._records import DrawSource, FloatArray, Groups, Outcome, Trace
from pymc_mixbf._results import averaging, contrasts, hypotheses, plots, storage, tables
from pymc_mixbf._results.atomic import check_destination
from pymc_mixbf._results.hypotheses import Test
from pymc_mixbf._results.names import ModelPrior, check_group, check_model_prior, position
from pymc_mixbf._run.arguments import whole


class Comparison:
    """Bayes factors between models, with their Monte Carlo errors.

    Made by `compare`, `from_trace` and `load`. Logs are natural logs. Print it for an overview,
    and look at `reliable` before quoting a figure.
    """

    def __init__(self, outcome: Outcome, model_prior: ModelPrior = None) -> None:
        self._outcome = outcome
        self._evidence = outcome.evidence
        self._prior = check_model_prior(model_prior, self.names)
        self._drawn: dict[str, Groups] = {}

    @property
    def names(self) -> tuple[str, ...]:
        """The models' names, in the order they were given."""
        return self._evidence.names

    @property
    def log_marginal(self) -> pd.Series:
        """Log marginal likelihood by name.

        NaN if only ratios are defined, as under a shared improper prior, or if the model failed.
        """
        values = [contrasts.log_marginal(self._evidence, i).value for i in range(len(self.names))]
        return pd.Series(values, list(self.names), name="log_marginal")

    @property
    def reliable(self) -> bool:
        """False if the errors cannot be believed; `warnings` says why."""
        return not self._outcome.warnings

    @property
    def warnings(self) -> list[str]:
        """Each reason to distrust the result, with its remedy."""
        return list(self._outcome.warnings)

    @property
    def notes(self) -> list[str]:
        """Things worth knowing that do not make the result unreliable.

        Printing the result leaves out those that call for no action.
        """
        return list(self._outcome.notes)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """One row for each model. The columns depend on the sampler.

        alignment
            The proposal, or the mixture that a Markov chain used.
        tried
            How each family of proposals that was tried ended, and what SMC from the prior found.
        backend
            How the density was evaluated.
        log_prior_mass
            The log of its prior's mass, which has been divided out.
        ess
            The effective sample size of its weights.
        check_log_marginal, check_mcse
            A second estimate, by another method, and its error.
        plain_log_marginal
            The paper's estimate, from the mean of alpha.
        proposals, pareto_k
            The default sampler only: how many were made, and how heavy their weights' tail is.
        r_hat, overlap, switches
            Markov chains only: how well they mix between the models.
        """
        columns = {name: array.to_numpy() for name, array in self._outcome.diagnostics.items()}
        return pd.DataFrame(columns, list(self.names), copy=True)

    @property
    def trace(self) -> Trace:
        """The hypermodel's ArviZ trace.

        Its ``alpha`` and ``weight`` are balanced by ``log_offset`` so that every model is visited.
        They are not model probabilities: those come from `probabilities`. These are its groups,
        whose variables are over the dimension ``component``:

        posterior
            ``alpha``, the mixing weights; ``weight`` and ``log_weight``, the chance of each
            allocation. Markov chains add each model's variables as ``model::variable``, and the
            normal vector that they are mapped from as ``standardised::model``. With
            ``align=False`` a shared variable keeps its own name.
        constant_data
            ``log_offset``, by which each component was balanced; ``alpha_prior``.
        sample_stats
            What the sampler reports.
        proposals
            The default sampler only: ``log_ratio``, each entry the log mean of ``pooled``
            importance ratios, less ``log_offset``; ``resolution``, the least error.
        models
            Over the dimension ``model``: prior masses, diagnostics and messages, so that
            `from_trace` can give the whole result again.
        """
        return self._outcome.trace

    def log_bf(self, a: str, b: str) -> float:
        """The log Bayes factor of `a` over `b`: positive if the data favour `a`.

        If one of the two was never visited this is a bound, and `mcse` is NaN.
        """
        return self._contrast(a, b).value

    def bf(self, a: str, b: str) -> float:
        """The Bayes factor of `a` over `b`. A float overflows above 1e308: use `log_bf` there."""
        try:
            return math.exp(self.log_bf(a, b))
        except OverflowError:
            return math.inf

    def mcse(self, a: str, b: str) -> float:
        """The Monte Carlo standard error of `log_bf(a, b)`, and so the relative error of `bf`.

        NaN if that Bayes factor is only a bound.
        """
        return self._contrast(a, b).error

    def summary(self, against: str | None = None) -> pd.DataFrame:
        """One row for each model, best first. It prints rounded, and holds full precision.

        rank
            0 for the model with the most evidence.
        log_marginal, log_marginal_mcse
            The log marginal likelihood and its error.
        log_bf, mcse, bf
            The log Bayes factor over the model named by `against`, or over the best, its error, and
            the Bayes factor. That is text, since a float would overflow, but it sorts and compares
            as the number does. A model with no estimate has "-", which sorts lowest. pandas 3 makes
            it plain text in `groupby`, `map` and a sort by several columns, so use `log_bf` there.
        probability, probability_mcse
            The posterior model probability under `model_prior`, and its error.
        plain_log_bf
            The paper's estimate of `log_bf` from the mean of alpha, which is far noisier. NaN if
            that mean lies outside the paper's bounds.
        """
        return tables.summary(self._outcome, self._prior, self._base(against))

    def report(self, format: str = "markdown", *, against: str | None = None) -> str:
        """Text for a paper, in "markdown" or "latex": the conclusion, a table and the methods.

        The methods list every prior, the version and the seed. Bayes factors are over the model
        named by `against`, or over the best. The LaTeX needs no package.
        """
        return tables.report(self._outcome, self._prior, format, self._base(against))

    def matrix(self, *, errors: bool = False) -> pd.DataFrame:
        """The log Bayes factor of each row over each column, or with `errors` its MCSE."""
        return tables.matrix(self._outcome, errors)

    def probabilities(self, prior: ModelPrior = None) -> pd.DataFrame:
        """Posterior model `probability`, its `mcse` and the `prior`, most probable first.

        `prior` gives a weight to each name, in place of `model_prior`. Nothing is run again.
        """
        return tables.probabilities(self._outcome, self._prior_or(prior))

    def inclusion(
        self, groups: Mapping[str, Iterable[str]], *, prior: ModelPrior = None
    ) -> pd.DataFrame:
        """The evidence for each group of models against all the rest.

        `groups` maps a label, such as a covariate, to the names of the models that have it. The
        inclusion Bayes factor is the group's posterior odds over its prior odds. Unlike a Bayes
        factor between two models, it depends on the prior weights within each side.

        log_bf, mcse, bf
            The log inclusion Bayes factor, its error, and the Bayes factor as text.
        probability, probability_mcse, prior
            The group's posterior probability, its error, and its prior probability.
        """
        if not isinstance(groups, Mapping) or not groups:
            raise TypeError("groups must map each label to the names of the models that have it.")
        masks = {label: check_group(label, names, self.names) for label, names in groups.items()}
        return tables.inclusion(self._outcome, self._prior_or(prior), masks)

    def posterior(self, name: str, *, log_likelihood: bool = False) -> Trace:
        """An ArviZ trace of one model in its own variables, drawn when first asked for.

        That of a Bambi model is as its `fit` would give it. `log_likelihood` adds the group that
        `az.loo` and `az.compare` need. A `ReliabilityWarning` is issued if the model's fit is
        unreliable.
        """
        groups = self._groups(name)
        if log_likelihood:
            groups = groups | {"log_likelihood": self._source(name).log_likelihood()}
        self._warn_of_fits([name])
        return make_trace({key: group.copy(deep=True) for key, group in groups.items()})

    def averaged(
        self,
        var_names: str | Iterable[str],
        *,
        fill: averaging.Fill = None,
        prior: ModelPrior = None,
        random_seed: int | np.random.Generator | None = 0,
    ) -> Trace:
        """An ArviZ trace of `var_names`, drawn from each model in proportion to its probability.

        `fill` is the value of a variable in a model that lacks it, such as 0 for a coefficient:
        one number, or one for each variable. ``sample_stats["model"]`` names each draw's model.
        """
        variables = [var_names] if isinstance(var_names, str) else list(var_names)
        if not variables:
            raise ValueError("Name at least one variable to average.")
        weights = self._prior_or(prior)
        usable = contrasts.estimated(self._evidence) & (weights > 0)
        figures = contrasts.model_probabilities(self._evidence, weights)
        probabilities = {self.names[i]: math.exp(figures[i].value) for i in np.flatnonzero(usable)}
        if not probabilities:
            raise ValueError("No model with prior weight has an estimate; see .warnings.")
        groups = averaging.average(
            lambda name: self._groups(name).get("posterior", xr.Dataset()),
            probabilities,
            variables,
            fill,
            np.random.default_rng(random_seed),
        )
        self._warn_of_fits(np.unique(groups["sample_stats"]["model"]).tolist())
        return make_trace(groups)

    def hypotheses(
        self, name: str, tests: Mapping[str, Test], *, draws: int | None = None
    ) -> pd.DataFrame:
        """The evidence for order and interval hypotheses within the model `name`, by label.

        A test takes the draws as an `xarray.Dataset`, and returns a boolean for each. It is
        applied to `draws` fresh ones from the posterior, and as many from the corrected prior: by
        default up to 131,072.

        log_bf, mcse, bf
            The model restricted to the region, over the whole model: ``posterior / prior``.
        log_bf_complement, mcse_complement, bf_complement
            The same, over the model restricted to the rest.
        prior, posterior
            The share of the draws in the region.

        Under shared improper priors a test must not depend on those variables, as ``delta > 0``
        does not. If a region or its complement has no draw, the figure is a 95% bound and its error
        is NaN.

        Examples
        --------
        >>> result.hypotheses("linear", {"positive": lambda draws: draws["slope"] > 0})
        """
        hypotheses.check_tests(tests)
        source, example = self._source(name), self._groups(name).get("posterior", xr.Dataset())
        if not example.data_vars:
            raise ValueError(f"Model {name!r} has no parameter to restrict.")
        length = hypotheses.chain_length(draws, example)
        priors, posterior, faults = source.prior_and_posterior(hypotheses.CHAINS, length)
        for message in faults:
            warnings.warn(message, ReliabilityWarning, stacklevel=2)
        faults = [*faults, *self._warn_of_fits([name])]
        return hypotheses.table(
            name, tests, [prior["posterior"] for prior in priors], posterior["posterior"], faults
        )

    def plot(self, ax: Any = None, *, against: str | None = None, top: int | None = 20) -> Any:
        """Draw the log Bayes factors of the `top` models on a scale of evidence. Returns the axes.

        They are over the model named by `against`, or over the best. ``top=None`` draws them all.
        """
        if isinstance(ax, str) and against is None:  # as `summary` takes it
            ax, against = None, ax
        return plots.plot_evidence(self._outcome, ax, self._base(against), _top(top))

    def plot_probabilities(
        self, prior: ModelPrior = None, *, ax: Any = None, top: int | None = 20
    ) -> Any:
        """Draw the prior and posterior probabilities of the `top` models. Returns the axes."""
        return plots.plot_probabilities(self._outcome, self._prior_or(prior), ax, _top(top))

    def plot_diagnostics(self) -> Any:
        """Draw the running estimates and the overlap of the models. Returns the two axes."""
        return plots.plot_diagnostics(self._outcome)

    def save(self, path: str | os.PathLike[str], *, posteriors: bool = True) -> None:
        """Write one netCDF file that `load` reads without the models.

        An existing file is replaced only once the new one is whole, and keeps its permissions. If
        the disk is full, this raises `OSError` and changes nothing. `posteriors=False` saves the
        time and space that each model's draws take.
        """
        path = Path(path).expanduser()
        check_destination(path)  # before the posteriors are drawn, which takes time
        storage.write(path, storage.Stored(self._detached(posteriors), self._prior))

    def extend(
        self,
        *,
        draws: int | None = None,
        target_mcse: float | None = None,
        max_seconds: float | None = None,
        progressbar: bool = True,
    ) -> "Comparison":
        """A new, more precise result that keeps the work already done.

        The arguments are those of `compare`. With none, it adds three times the work done.
        """
        if self._outcome.extend is None:
            raise RuntimeError(
                "This result cannot be extended, because it does not hold the fitted models: it "
                "was loaded, unpickled or made from a trace. Run compare again with target_mcse."
            )
        outcome = self._outcome.extend(
            draws=draws, target_mcse=target_mcse, max_seconds=max_seconds, progressbar=progressbar
        )
        for message in outcome.warnings:
            warnings.warn(message, ReliabilityWarning, stacklevel=2)
        return Comparison(outcome, self._prior)

    def __repr__(self) -> str:
        return tables.overview(self._outcome, self._prior).text()

    def _repr_html_(self) -> str:
        return tables.overview(self._outcome, self._prior).html()

    def __reduce__(self) -> tuple[Any, ...]:
        return Comparison, (self._detached(posteriors=True), self._prior)

    def _detached(self, posteriors: bool) -> Outcome:
        """The outcome without the fitted models, which means drawing any posterior to be kept."""
        kept = self._outcome.posteriors if posteriors else ()
        drawn = {name: self._groups(name).copy for name in kept}
        return replace(self._outcome, posteriors=drawn, extend=None, sources={})

    def _base(self, against: str | None) -> int | None:
        return None if against is None else position(against, self.names)

    def _contrast(self, a: str, b: str) -> contrasts.Figure:
        return contrasts.log_bf(self._evidence, position(a, self.names), position(b, self.names))

    def _prior_or(self, prior: ModelPrior) -> FloatArray:
        return self._prior if prior is None else check_model_prior(prior, self.names)

    def _warn_of_fits(self, names: Iterable[str]) -> list[str]:
        causes = [w for name in names for w in self._outcome.warnings if is_about_fit(w, name)]
        for cause in causes:
            message = f"These draws may miss part of the posterior. {cause}"
            warnings.warn(message, ReliabilityWarning, stacklevel=3)
        return causes

    def _source(self, name: str) -> DrawSource:
        if np.isnan(self._evidence.log_marginal[position(name, self.names)]):
            raise ValueError(f"Model {name!r} has no draws, because it failed; see .warnings.")
        if name not in self._outcome.sources:
            raise RuntimeError(
                "This needs the fitted models, which the result does not hold: it was loaded, "
                "unpickled or made from a trace or by a study. Run compare again."
            )
        return self._outcome.sources[name]

    def _groups(self, name: str) -> Groups:
        failed = np.isnan(self._evidence.log_marginal[position(name, self.names)])
        if name not in self._outcome.posteriors:
            cause = "it failed; see .warnings" if failed else "pass posteriors=True to keep it"
            raise ValueError(f"This result has no posterior for model {name!r}: {cause}.")
        if name not in self._drawn:
            self._drawn[name] = self._outcome.posteriors[name]()
        return self._drawn[name]


def _top(top: int | None) -> int | None:
    return None if top is None else whole("top", top, 1)


def compact(result: Comparison, posteriors: bool) -> Comparison:
    """The result without its fitted models and proposals, for keeping by the thousand."""
    outcome = storage.settled(result._detached(posteriors), without="proposals")
    return Comparison(outcome, result._prior)
