"""Bayes factors and probabilities from the evidence, in logs, with errors by the delta method."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, logsumexp, softmax

from pymc_mixbf._records import BoolArray, Evidence, FloatArray


@dataclass(frozen=True)
class Figure:
    """A logarithm with its standard error, or a bound on it, or NaN if nothing is known."""

    value: float
    error: float = np.nan
    bound: str = ""  # "<" or ">" if the truth lies on that side of the value


def estimated(evidence: Evidence) -> BoolArray:
    """Which models neither failed nor went unvisited."""
    return np.isfinite(evidence.log_marginal) & np.isfinite(np.diag(evidence.covariance))


def ranking(evidence: Evidence, by: Sequence[float] | None = None) -> list[int]:
    """The models by falling evidence, or `by`; then those with only a bound; then the failed."""
    values = evidence.log_marginal if by is None else np.array(by)
    return np.lexsort((-values, ~estimated(evidence))).tolist()


def log_marginal(evidence: Evidence, i: int) -> Figure:
    value, variance = float(evidence.log_marginal[i]), evidence.covariance[i, i]
    if not evidence.absolute or np.isnan(value):
        return Figure(np.nan)
    if np.isnan(variance):
        return Figure(value, bound="<")
    return Figure(value, float(np.sqrt(max(variance, 0.0))))


def log_bf(evidence: Evidence, i: int, j: int) -> Figure:
    """The log Bayes factor of model `i` over model `j`."""
    value = float(evidence.log_marginal[i] - evidence.log_marginal[j])
    if np.isnan(value):
        return Figure(np.nan)
    if i == j:
        return Figure(0.0, 0.0)
    c = evidence.covariance
    error = float(np.sqrt(np.maximum(c[i, i] + c[j, j] - 2 * c[i, j], 0.0)))
    return _ratio(value, error, not np.isnan(c[i, i]), not np.isnan(c[j, j]))


def log_odds(evidence: Evidence, prior: FloatArray, inside: BoolArray) -> Figure:
    """Log posterior odds of the models `inside` against the rest.

    Failed models are left out. So is an unvisited one, unless its side has nothing better.
    """
    usable = (prior > 0) & np.isfinite(evidence.log_marginal)
    known = usable & estimated(evidence)
    totals, measured, gradient = [], [], np.zeros(len(prior))
    for sign, side in (1, inside), (-1, ~inside):
        measured.append(bool((side & known).any()))
        terms = side & (known if measured[-1] else usable)
        log_mass = evidence.log_marginal[terms] + np.log(prior[terms])
        totals.append(float(logsumexp(log_mass)) if terms.any() else -np.inf)
        if terms.any():
            gradient[terms] = sign * softmax(log_mass)
    value = totals[0] - totals[1]
    if not np.isfinite(value):
        return Figure(value, 0.0 if np.isinf(value) else np.nan)
    variance = gradient[known] @ evidence.covariance[np.ix_(known, known)] @ gradient[known]
    return _ratio(value, float(np.sqrt(np.maximum(variance, 0.0))), *measured)


def log_probability(evidence: Evidence, prior: FloatArray, inside: BoolArray) -> Figure:
    """Log posterior probability that the true model is one of those `inside`."""
    if np.isnan(evidence.log_marginal[inside]).all():
        return Figure(np.nan)
    odds = log_odds(evidence, prior, inside)
    if np.isnan(odds.value):
        return odds
    return Figure(float(log_expit(odds.value)), odds.error * float(expit(-odds.value)), odds.bound)


def log_inclusion_bf(evidence: Evidence, prior: FloatArray, inside: BoolArray) -> Figure:
    """Log of the posterior odds over the prior odds of the models `inside`."""
    odds = log_odds(evidence, prior, inside)
    if not np.isfinite(odds.value):
        return Figure(np.nan)
    ran = np.isfinite(evidence.log_marginal)
    log_prior_odds = np.log(prior[inside & ran].sum()) - np.log(prior[~inside & ran].sum())
    return Figure(float(odds.value - log_prior_odds), odds.error, odds.bound)


def model_probabilities(evidence: Evidence, prior: FloatArray) -> list[Figure]:
    """The log posterior probability of each model."""
    return [log_probability(evidence, prior, row) for row in np.eye(len(prior), dtype=bool)]


def _ratio(value: float, error: float, top_measured: bool, bottom_measured: bool) -> Figure:
    """A log ratio, either side of which may be only an upper bound."""
    if top_measured and bottom_measured:
        return Figure(value, error)
    if top_measured or bottom_measured:
        return Figure(value, bound=">" if top_measured else "<")
    return Figure(np.nan)
