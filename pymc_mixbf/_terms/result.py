"""The result of a comparison of terms."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._compat import cached_property, make_trace
from pymc_mixbf._errors import ReliabilityWarning
from pymc_mixbf._messages import is_about_fit
from pymc_mixbf._records import BoolArray, Estimate, Groups, Trace
from pymc_mixbf._results.atomic import check_destination
from pymc_mixbf._results.averaging import Fill
from pymc_mixbf._run.arguments import flag, whole
from pymc_mixbf._stats.ratios import normalised, resample
from pymc_mixbf._terms import plots, storage, tables
from pymc_mixbf._terms.family import name_of
from pymc_mixbf._terms.findings import Extras, Findings, Source
from pymc_mixbf._terms.source import indicators

Terms = str | Iterable[str]
_SAVED_POSTERIORS = 20  # every model of a design with three factors


class TermComparison:
    """The evidence for each term of a model, and for each of its sub-models.

    Made by `compare_terms` and `load`. A model is given as a collection of its terms, so ``[]`` is
    the smallest, or by its label in `summary`. Logs are natural logs. Print it for an overview.
    """

    def __init__(self, findings: Findings, extras: Extras, source: Source | None = None) -> None:
        self._findings, self._extras, self._source = findings, extras, source
        self._space = findings.space

    @property
    def terms(self) -> tuple[str, ...]:
        """Those that were compared, in the order they were declared."""
        return self._space.terms

    @property
    def reliable(self) -> bool:
        """False if the errors cannot be believed; `warnings` says why."""
        return not self._findings.warnings

    @property
    def warnings(self) -> list[str]:
        """Each reason to distrust the result, with its remedy."""
        return list(self._findings.warnings)

    @property
    def notes(self) -> list[str]:
        """Things worth knowing that do not make the result unreliable."""
        return list(self._findings.notes)

    @cached_property
    def trace(self) -> Trace:
        """The hypermodel's ArviZ trace.

        posterior
            ``included``: each term's indicator, in models drawn by their posterior probabilities.
            The figures of the result are more precise than the means of these draws.
        listed
            The models with estimates of their own: ``included``, ``log_prior`` up to a constant,
            ``log_marginal`` and its ``mcse``.
        sampled
            Draws that stand for the other models: ``included``, their ``replicate``, and
            ``log_mass``, each one's part in the sum of prior times marginal likelihood.
        """
        findings, tally = self._findings, self._findings.tally
        rng = np.random.default_rng([findings.seed, 0])
        rows = resample(normalised(tally.log_mass), math.prod(findings.shape), rng)
        posterior = indicators(findings, tally.models[rows], labelled=False)
        groups = {
            k: g.assign_coords(term=posterior["term"])
            for k, g in storage.tally_groups(tally).items()
        }
        return make_trace({"posterior": posterior, **groups})

    def inclusion(self, matched: bool = False) -> pd.DataFrame:
        """The evidence for each term: the models that have it against those that do not.

        With `matched`, as in JASP, only models count that have all that the term needs, and nothing
        that needs it. The probabilities are then among those models.

        log_bf, mcse, bf
            The log inclusion Bayes factor, its error, and the Bayes factor as text.
        probability, probability_mcse, prior
            The term's posterior probability, its error, and its prior probability.
        """
        return tables.inclusion(self._findings, flag("matched", matched))

    def summary(self, top: int | None = 10, *, against: Terms | None = None) -> pd.DataFrame:
        """One row for each of the `top` most probable models, or with None for all that are listed.

        The columns are those of `Comparison.summary`, with each model's `prior` probability. Bayes
        factors are over the most probable model, or over the one named by `against`.
        """
        top = None if top is None else whole("top", top, 1)
        return tables.summary(self._findings, top, None if against is None else self._of(against))

    def report(self, format: str = "markdown", *, against: Terms | None = None) -> str:
        """Text for a paper, as `Comparison.report` gives: of the terms, and of the best models."""
        model = None if against is None else self._space.model(against)
        base = (
            None
            if model is None
            else (self._space.label(model), self._of(self._space.names(model)))
        )
        return tables.report(self._findings, format, base)

    def log_bf(self, a: Terms, b: Terms) -> float:
        """The log Bayes factor of `a` over `b`. One that is not listed is fitted on request."""
        return tables.ratio(self._of(a), self._of(b)).value

    def bf(self, a: Terms, b: Terms) -> float:
        """The Bayes factor of `a` over `b`. A float overflows above 1e308: use `log_bf` there."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_bf(a, b)))

    def mcse(self, a: Terms, b: Terms) -> float:
        """The Monte Carlo standard error of `log_bf(a, b)`."""
        return tables.ratio(self._of(a), self._of(b)).error

    def posterior(self, a: Terms) -> Trace:
        """An ArviZ trace of one model in its own variables, drawn when first asked for.

        That of a Bambi model also has the effects that it lacks, at zero, as `predict` needs.
        """
        model = self._space.model(a)
        name = name_of(self._space, model)
        self._warn([text for text in self.warnings if is_about_fit(text, name)])
        return make_trace({k: group.copy(deep=True) for k, group in self._posterior(model).items()})

    def averaged(
        self,
        var_names: str | Iterable[str] | None = None,
        *,
        fill: Fill = None,
        random_seed: int | np.random.Generator | None = 0,
    ) -> Trace:
        """An ArviZ trace of `var_names`, or of all, from each model as often as it is probable.

        In a model that lacks it, a variable is `fill`: one number, or one for each variable. By
        default that is 0, or the term's `otherwise` if the variable is the term's whole value.
        ``sample_stats`` has each draw's ``model`` and ``included``. `random_seed` shuffles them.
        """
        groups = {name: group.copy(deep=True) for name, group in self._averaged().items()}
        posterior, absent = groups["posterior"], groups.pop("absent")
        if var_names is not None:
            names = [var_names] if isinstance(var_names, str) else list(var_names)
            if not names:
                raise ValueError("Name at least one variable to average.")
            for name in (name for name in names if name not in posterior.data_vars):
                raise KeyError(
                    f"No model has a variable named {name!r}. They have {list(posterior)}."
                )
            posterior = posterior[names]
        for name in (str(key) for key in absent if key in posterior):
            if (value := fill.get(name) if isinstance(fill, Mapping) else fill) is not None:
                posterior[name] = posterior[name].where(~absent[name], value)
        order = np.random.default_rng(random_seed).permutation(posterior.sizes["draw"])
        for key, group in {"posterior": posterior, "sample_stats": groups["sample_stats"]}.items():
            groups[key] = group.isel(draw=order).assign_coords(draw=np.arange(len(order)))
        self._warn(self.warnings[:1])
        return make_trace(groups)

    def plot(self, ax: Any = None, *, matched: bool = False) -> Any:
        """Draw each term's log inclusion Bayes factor on a scale of evidence. Returns the axes."""
        return plots.plot_inclusion(self._findings, flag("matched", matched), ax)

    def plot_models(self, top: int = 10, *, ax: Any = None) -> Any:
        """Draw which terms the most probable models have. Returns the axes."""
        return plots.plot_models(self._findings, whole("top", top, 1), ax)

    def save(self, path: str | os.PathLike[str], *, posteriors: bool = True) -> None:
        """Write one netCDF file that `load` reads without the model, as `Comparison.save` does.

        With `posteriors` it has the averaged draws, those of the 20 most probable models, and any
        others that have been asked for.
        """
        path = Path(path).expanduser()
        check_destination(path)
        storage.write(path, self._findings, self._detached(posteriors))

    def __repr__(self) -> str:
        return tables.overview(self._findings).text()

    def _repr_html_(self) -> str:
        return tables.overview(self._findings).html()

    def __reduce__(self) -> tuple[Any, ...]:
        return TermComparison, (self._findings, self._detached(posteriors=True))

    def _detached(self, posteriors: bool) -> Extras:
        if not posteriors:
            return replace(self._extras, posteriors={}, averaged={})
        tally = self._findings.tally
        if self._source is not None and np.isfinite(tally.log_mass).any():
            self._averaged()
            for row in tally.ranking[:_SAVED_POSTERIORS]:
                if np.isfinite(tally.listed.log_marginal[row]):
                    self._posterior(tally.listed.models[row])
        return self._extras

    def _live(self, lacking: str) -> Source:
        if self._source is None:
            raise ValueError(
                f"This result was loaded or unpickled, and was saved without {lacking}. Run "
                "compare_terms again, and ask for that before saving."
            )
        return self._source

    def _of(self, terms: Terms) -> Estimate:
        model, listed = self._space.model(terms), self._findings.tally.listed
        if (row := listed.position(model)) is not None:
            return listed.estimate(row)
        if (key := tuple(self._space.names(model))) not in self._extras.estimates:
            source = self._live(f"an estimate for the model {self._space.label(model)!r}")
            self._extras.estimates[key], causes = source.estimate(model)
            for cause in causes:
                warnings.warn(cause, ReliabilityWarning, stacklevel=3)
        return self._extras.estimates[key]

    def _posterior(self, model: BoolArray) -> Groups:
        if (key := tuple(self._space.names(model))) not in self._extras.posteriors:
            source = self._live(f"the posterior of the model {self._space.label(model)!r}")
            self._extras.posteriors[key] = source.posterior(model)
        return self._extras.posteriors[key]

    def _averaged(self) -> Groups:
        if not self._extras.averaged:
            self._extras.averaged = self._live("averaged draws").averaged()
        return self._extras.averaged

    @staticmethod
    def _warn(causes: Iterable[str]) -> None:
        for cause in causes:
            message = f"These draws may miss part of the posterior. {cause}"
            warnings.warn(message, ReliabilityWarning, stacklevel=3)
