"""The paper's Lemma 1: Bayes factors from the posterior mean of the mixing weights."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_mixbf._records import FloatArray

_ROUNDING = 1e-3  # moments may be typed in from a table, or be Monte Carlo averages
_SINGULAR = 1e-12


def bayes_factors_from_alpha(
    posterior_mean: ArrayLike, prior_mean: ArrayLike, prior_second_moment: ArrayLike
) -> FloatArray:
    """Bayes factors from the mean of the mixing weights, under any prior on them (Lemma 1).

    Parameters
    ----------
    posterior_mean
        ``E[alpha_i | x]``, one entry for each model.
    prior_mean
        ``E[alpha_i]``.
    prior_second_moment
        The matrix ``E[alpha_i alpha_j]``.

    Returns
    -------
    The matrix whose entry ``[j, k]`` is the Bayes factor for model `j` over model `k`. For a
    balanced hypermodel, multiply it by ``exp(log_offset[j] - log_offset[k])``.

    Raises
    ------
    ValueError
        If the prior is degenerate, or if no marginal likelihoods could give `posterior_mean`.

    Examples
    --------
    >>> uniform = [1 / 2, 1 / 2], [[1 / 3, 1 / 6], [1 / 6, 1 / 3]]
    >>> float(bayes_factors_from_alpha([0.6, 0.4], *uniform)[0, 1].round(6))
    4.0
    """
    mean = _probabilities("prior_mean", prior_mean)
    posterior = _probabilities("posterior_mean", posterior_mean)
    second = np.asarray(prior_second_moment, dtype=float)
    if posterior.shape != mean.shape or second.shape != 2 * mean.shape:
        raise ValueError(
            "posterior_mean, prior_mean and prior_second_moment must have shapes (n,), (n,) and "
            f"(n, n), not {posterior.shape}, {mean.shape} and {second.shape}."
        )
    check_moments(mean, second)
    shares = allocation_shares(posterior, mean, second)
    if not np.all(shares > 0):
        given = second / mean
        raise ValueError(
            f"posterior_mean {posterior} is outside the bounds that this prior allows, so no "
            "marginal likelihoods give it. It must be a weighted average of the columns of "
            f"E[alpha_i alpha_j] / E[alpha_j], with entries between {given.min(axis=1)} and "
            f"{given.max(axis=1)}. Take more draws, or choose a prior that balances the models."
        )
    marginal = shares / mean
    return marginal[:, None] / marginal


def allocation_shares(posterior: FloatArray, mean: FloatArray, second: FloatArray) -> FloatArray:
    """``P(z = j | x)``: the solution of the paper's ``A b = 0``, scaled by ``E[alpha_j]``.

    Column `j` of ``second / mean`` is the mean of alpha given ``z = j``, and the posterior mean is
    their average. In this form the system does not single out a model, as Cramer's rule does.
    """
    return np.linalg.solve(second / mean, posterior).astype(float)


def log_marginal_from_shares(
    shares: FloatArray, mean: FloatArray, log_offset: FloatArray
) -> FloatArray:
    """Log marginal likelihoods up to a constant; NaN where a share is not a probability."""
    inside = (shares > 0) & (shares < 1)
    return np.log(np.where(inside, shares, np.nan) / mean) + log_offset


def check_moments(mean: FloatArray, second: FloatArray) -> None:
    """Refuse moments that no prior on the simplex has, and those of a degenerate prior."""
    consistent = np.allclose(second, second.T, rtol=_ROUNDING, atol=0) and np.allclose(
        second.sum(axis=1), mean, rtol=_ROUNDING, atol=0
    )
    if not consistent or np.any(second < 0):
        raise ValueError(
            "These are not the moments of a prior on alpha: E[alpha_i alpha_j] must be symmetric "
            f"and not negative, and its rows must add up to E[alpha_i] = {mean}, not to "
            f"{second.sum(axis=1)}."
        )
    if np.any(mean <= 0) or _smallest_eigenvalue(mean, second) < _SINGULAR:
        raise ValueError(
            "The prior on alpha is degenerate: it fixes a weight, or a linear combination of "
            "weights, so the data cannot move it and Lemma 1 has no unique solution. Use a prior "
            "that is spread over the simplex, such as a Dirichlet."
        )


def _smallest_eigenvalue(mean: FloatArray, second: FloatArray) -> float:
    """Of the scaled second moment: ``1 / (p0 + 1)`` for a Dirichlet, 0 for a degenerate prior."""
    return float(np.linalg.eigvalsh(second / np.sqrt(np.outer(mean, mean)))[0])


def _probabilities(name: str, values: ArrayLike) -> FloatArray:
    array = np.asarray(values, dtype=float)
    if array.ndim != 1 or array.size < 2:
        raise ValueError(f"{name} must have one entry for each of two or more models.")
    if not (np.all(array >= 0) and abs(array.sum() - 1) <= _ROUNDING):
        raise ValueError(f"{name} must be weights that add up to 1, not {array}.")
    return array
