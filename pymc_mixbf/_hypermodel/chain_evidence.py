"""Log marginal likelihoods from a Markov chain on the hypermodel, whatever sampler made it."""

from collections.abc import Sequence
from itertools import combinations

import arviz as az
import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pymc_mixbf._hypermodel.trace import REFERENCE
from pymc_mixbf._records import Evidence, FloatArray, Groups, IntArray
from pymc_mixbf._stats.lemma import allocation_shares, log_marginal_from_shares
from pymc_mixbf._stats.mixing import Mixing, mixing_warnings

_FEWEST_DRAWS = 4
_RULE_OF_THREE = 3.0  # an event not seen in n trials has a chance below 3 / n, with 95% confidence


def chain_evidence(
    groups: Groups, names: Sequence[str]
) -> tuple[Evidence, xr.Dataset, tuple[str, ...]]:
    """Lemma 1, Rao-Blackwellised and in logs: the evidence, its diagnostics and any warnings.

    The chance of allocation `i` given the other variables is ``weight[i]``, and its mean is
    proportional to ``E[alpha_i] m_i / exp(log_offset[i])`` under any prior on alpha.
    """
    posterior, constants = groups["posterior"], groups["constant_data"]
    stats = groups.get("sample_stats", xr.Dataset())
    log_weight = posterior["log_weight"].transpose("chain", "draw", "component").to_numpy()
    if log_weight.shape[1] < _FEWEST_DRAWS:
        raise ValueError(f"An error estimate needs at least {_FEWEST_DRAWS} draws in each chain.")
    if np.isnan(log_weight).any():
        raise ValueError("The trace has draws with no weights, as when sampling is interrupted.")
    models, total = len(names), log_weight[..., 0].size
    z = stats["z"].transpose("chain", "draw").to_numpy() if "z" in stats else None

    log_share = logsumexp(log_weight, axis=(0, 1)) - np.log(total)
    relative = np.exp(log_weight - np.where(np.isfinite(log_share), log_share, 0.0))
    mixing = Mixing.of(log_weight, relative, z)
    log_share = np.where(mixing.unvisited, np.log(_RULE_OF_THREE / total), log_share)
    prior_mean = constants["alpha_prior"].to_numpy() / constants["alpha_prior"].sum().item()
    log_marginal = log_share - np.log(prior_mean) + constants["log_offset"].to_numpy()

    helpers = enumerate(posterior["component"].to_numpy()[models:], start=models)
    references = [i for i, label in helpers if str(label).startswith(REFERENCE)]
    base = next((i for i in references if not mixing.unvisited[i]), None)
    zero = 0.0 if base is None else log_marginal[base]
    seen = np.flatnonzero(~mixing.unvisited[:models])
    errors = relative[..., seen] - (1.0 if base is None else relative[..., [base]])
    covariance = np.full((models, models), np.nan)
    covariance[np.ix_(seen, seen)] = _covariance_of_means(errors) + _other_errors(
        constants, log_marginal, seen
    )
    evidence = Evidence(tuple(names), log_marginal[:models] - zero, covariance, base is not None)

    diagnostics = _diagnostics(names, mixing)
    checked = dict(enumerate(names)) | dict.fromkeys(references, REFERENCE)
    divergent = float(stats["diverging"].sum()) / total if "diverging" in stats else 0.0
    warnings = mixing_warnings(mixing, checked, divergent, posterior.attrs.get("remedy"))
    return evidence, diagnostics, warnings


def _covariance_of_means(series: FloatArray) -> FloatArray:
    """From ArviZ's error of each series and of each difference, so each has its own time scale."""
    size = series.shape[-1]
    variance = np.array([_variance_of_mean(series[..., i]) for i in range(size)])
    covariance = np.diag(variance)
    for j, k in combinations(range(size), 2):
        apart = _variance_of_mean(series[..., j] - series[..., k])
        covariance[j, k] = covariance[k, j] = (variance[j] + variance[k] - apart) / 2
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.maximum(values, 0.0)) @ vectors.T


def _variance_of_mean(series: FloatArray) -> float:
    spread = float(series.std())
    return spread**2 / float(az.ess(series / spread, method="mean")) if spread > 0 else 0.0


def _other_errors(constants: xr.Dataset, log_marginal: FloatArray, seen: IntArray) -> FloatArray:
    """Rounding, which is all that is left when a map is exact, and a simulated prior mean."""
    covariance = np.diag((16 * np.spacing(1 + np.abs(log_marginal[seen]))) ** 2)
    if "alpha_mean_error" in constants:
        covariance = covariance + constants["alpha_mean_error"].to_numpy()[np.ix_(seen, seen)]
    return covariance


def plain_estimate(posterior: xr.Dataset, constants: xr.Dataset) -> FloatArray:
    """From the mean of alpha, up to a constant. NaN where that is outside the paper's bounds."""
    alpha = posterior.variables["alpha"].mean(("chain", "draw")).to_numpy()
    prior = constants["alpha_prior"].to_numpy()
    if "alpha_second_moment" in constants:
        shares = allocation_shares(alpha, prior, constants["alpha_second_moment"].to_numpy())
    else:
        shares = (prior.sum() + 1) * alpha - prior  # Lemma 1(b)
    return log_marginal_from_shares(shares, prior / prior.sum(), constants["log_offset"].to_numpy())


def _diagnostics(names: Sequence[str], mixing: Mixing) -> xr.Dataset:
    columns = {"ess": mixing.ess, "r_hat": mixing.r_hat, "overlap": mixing.overlap}
    if mixing.switches is not None:
        columns["switches"] = mixing.switches
    table = {key: ("model", values[: len(names)]) for key, values in columns.items()}
    return xr.Dataset(table, coords={"model": list(names)})
