"""The Bayesian t-test of Rouder, Speckman, Sun, Morey and Iverson (2009)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import Candidate, FloatArray, Groups, Observations
from pymc_mixbf._stats.ratios import log_sum, normalised, resample
from pymc_mixbf.defaults._priors import (
    JEFFREYS,
    TRIED_NOISES,
    Quadrature,
    checked_scale,
    grid,
    log_constant,
    log_prior,
)

_SIGNS = {"two-sided": 0, "greater": 1, "less": -1}
_UNDERFLOW = 1e-280
_LAGUERRE = np.polynomial.laguerre.laggauss(8)  # so far out, a tail is nearly exponential


def t_test(scale: float = 2**-0.5, alternative: str = "two-sided") -> dict[str, Any]:
    """The models "effect" and "null" of a t-test, for `compare` or a study.

    Their data are one array, whose mean may be 0, or a pair of arrays from two groups, whose means
    may be equal. For paired values, give their differences. The posteriors have the noise
    ``sigma``, the mean or the difference of the means ``mu``, and ``delta = mu / sigma``. With two
    groups, ``Intercept`` is half way between their means.

    Parameters
    ----------
    scale
        Of the Cauchy prior on ``delta``. JASP and BayesFactor call the default "medium".
    alternative
        "two-sided"; "greater", for a mean above 0, or the first above the second; or "less".
    """
    if not isinstance(alternative, str) or alternative not in _SIGNS:
        raise ValueError(f"alternative must be one of {list(_SIGNS)}, not {alternative!r}.")
    return {"effect": TTest(checked_scale("scale", scale), alternative), "null": TTest()}


@dataclass(frozen=True)
class Sample:
    """All that the test needs of the data."""

    groups: tuple[FloatArray, ...]
    difference: float  # the mean, or that of the first group less that of the second
    size: float  # the noise's variance over that of `difference`
    squares: float  # about the groups' means

    @classmethod
    def of(cls, name: str, data: Any) -> "Sample":
        groups = _groups(name, data)
        means, squares = [x.mean() for x in groups], sum(len(x) * x.var() for x in groups)
        if not squares > np.square(1e-14 * np.abs(means).max()) * sum(map(len, groups)):
            raise ModelError(
                f"The values of model {name!r} do not vary{' within groups' * (len(groups) > 1)}, "
                "so the noise cannot be estimated. A t-test needs two that differ."
            )
        size = 1 / sum(1 / len(x) for x in groups)
        return cls(groups, float(means[0] - sum(means[1:])), size, float(squares))

    @property
    def freedom(self) -> int:
        """Of the noise, if there is no effect."""
        return sum(map(len, self.groups)) - (len(self.groups) - 1)

    def residual(self, shrinkage: Any) -> Any:
        """The sum of squares that is left, if the effect takes all but this share of its own."""
        return self.squares + self.size * self.difference**2 * shrinkage


def _groups(name: str, data: Any) -> tuple[FloatArray, ...]:
    wanted = f"Model {name!r} needs an array of numbers, or a pair of arrays from two groups"
    parts = list(data.values()) if isinstance(data, Mapping) else data
    is_pair = isinstance(parts, tuple | list) and any(hasattr(x, "__len__") for x in parts[:2])
    try:
        groups: tuple[FloatArray, ...] = tuple(
            np.ma.filled(np.ma.asarray(x, float), np.nan) for x in (parts if is_pair else [parts])
        )
    except (TypeError, ValueError) as error:
        raise ModelError(f"{wanted}. {error}") from error
    if data is None or len(groups) > 2 or any(x.ndim != 1 for x in groups):
        shapes = " and ".join(str(x.shape) for x in groups)
        given = "no data" if data is None else f"the shape{'s' * (len(groups) > 1)} {shapes}"
        raise ModelError(
            f"{wanted}, but was given {given}. Pass two groups as (first, second), and paired "
            "values as their differences."
        )
    if bad := int(sum(np.count_nonzero(~np.isfinite(x)) for x in groups)):
        raise ModelError(
            f"The data of model {name!r} have {bad} missing or infinite value{'s' * (bad > 1)}. "
            "Nothing is dropped for you: remove or impute them."
        )
    if not all(map(len, groups)):
        raise ModelError(f"{wanted}, but one is empty. Check how the data were selected.")
    return groups


@dataclass(frozen=True)
class TTest:
    """One of the two models. The null has no scale."""

    scale: float | None = None
    alternative: str = "two-sided"

    def _candidate(self, name: str, data: Any) -> Candidate:
        sample = Sample.of(name, data)
        component = Quadrature(self.log_marginal(sample), partial(self._posterior, sample))
        jeffreys = {"sigma": True} | ({"Intercept": False} if len(sample.groups) > 1 else {})
        return Candidate(
            name,
            fit=lambda rng: component,
            observations=((Observations("y", np.concatenate(sample.groups), discrete=False),),),
            improper=frozenset(jeffreys),
            jeffreys=jeffreys,
            priors=self._in_words(sample),
            exact=component.log_marginal,
            prior_draws=self._prior,
        )

    def _in_words(self, sample: Sample) -> tuple[str, ...]:
        shared = JEFFREYS[: len(sample.groups)]
        if self.scale is None:
            return shared
        side = {0: "", 1: ", cut to values above 0", -1: ", cut to values below 0"}
        cauchy = f"Cauchy(0, {self.scale:.6g}){side[_SIGNS[self.alternative]]}"
        return *shared, f"the effect size delta ~ {cauchy}"

    def _prior(self, chains: int, draws: int, rng: np.random.Generator) -> list[Groups]:
        delta, sign = (
            (self.scale or 0) * rng.standard_cauchy((chains, draws)),
            _SIGNS[self.alternative],
        )
        size = xr.DataArray(sign * np.abs(delta) if sign else delta, dims=("chain", "draw"))
        return [
            {"posterior": xr.Dataset({"delta": size, "mu": sigma * size})} for sigma in TRIED_NOISES
        ]

    def log_marginal(self, sample: Sample) -> float:
        null = log_constant(sample.freedom + 1, sample.residual(1))
        null -= (len(sample.groups) - 1) * np.log(sample.freedom + 1) / 2
        if self.scale is None:
            return float(null)
        log_g, log_density = self._on_grid(sample)
        return float(null + log_sum(log_density) + np.log(log_g[1] - log_g[0]))

    def _on_grid(self, sample: Sample) -> tuple[FloatArray, FloatArray]:
        """Log g, and its prior times the Bayes factor given it."""
        assert self.scale is not None
        sign, ratio = _SIGNS[self.alternative], sample.residual(1) / sample.squares
        log_g = grid(self.scale, 2, sample.freedom * ratio / sample.size)
        shrinkage = 1 / (1 + sample.size * np.exp(log_g))
        left = sample.residual(shrinkage) / sample.residual(1)
        log_bf = (np.log(shrinkage) - sample.freedom * np.log(left)) / 2
        if sign:  # the chance of that sign is 1/2 before the data
            centre, spread = _difference(sample, log_g)
            log_bf += np.log(2) + _log_t_below(sample.freedom, sign * centre / spread)
        return log_g, log_bf + log_prior(log_g, self.scale)

    def _posterior(
        self, sample: Sample, chains: int, draws: int, rng: np.random.Generator
    ) -> Groups:
        count, freedom, values = chains * draws, sample.freedom, {}
        mu, squares = np.zeros(count), sample.residual(1)
        if self.scale is not None:
            log_g, log_density = self._on_grid(sample)
            log_g = log_g[resample(normalised(log_density), count, rng)]  # which is exact for mu
            centre, spread = _difference(sample, log_g)
            mu = centre + spread * _student(freedom, centre / spread, _SIGNS[self.alternative], rng)
            squares = sample.squares + sample.size * (sample.difference - mu) ** 2
            squares, freedom = squares + mu**2 * np.exp(-log_g), freedom + 1
        values["sigma"] = sigma = np.sqrt(squares / rng.chisquare(freedom, count))
        if self.scale is not None:
            values |= {"mu": mu, "delta": mu / sigma}
        y = np.concatenate(sample.groups)
        if len(sample.groups) > 1:
            excess = len(sample.groups[0]) / len(y) - 0.5
            values["Intercept"] = rng.normal(y.mean() - excess * mu, sigma / np.sqrt(len(y)))
        arrays = {name: (("chain", "draw"), x.reshape(chains, draws)) for name, x in values.items()}
        return {
            "posterior": xr.Dataset(arrays, {"chain": np.arange(chains), "draw": np.arange(draws)}),
            "observed_data": xr.Dataset({"y": ("row", y)}),
        }


def _difference(sample: Sample, log_g: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Given g it has a t distribution, with this centre and scale."""
    precision = sample.size + np.exp(-log_g)
    left = sample.residual(np.exp(-log_g) / precision)
    return sample.difference * sample.size / precision, np.sqrt(left / sample.freedom / precision)


def _log_t_density(freedom: int, t: FloatArray) -> FloatArray:
    constant = -special.betaln(freedom / 2, 0.5) - np.log(freedom) / 2
    return constant - (freedom + 1) / 2 * np.log1p(t**2 / freedom)


def _decay(freedom: int, t: FloatArray) -> FloatArray:
    """The rate at which the density falls at `t`."""
    return (freedom + 1) * np.abs(t) / (freedom + t**2)


def _log_t_below(freedom: int, t: FloatArray) -> FloatArray:
    """The log of the t distribution's function, even where that is too small for a float."""
    chance = special.stdtr(freedom, t)
    result = np.log(np.maximum(chance, _UNDERFLOW))
    if (far := chance < _UNDERFLOW).any():
        (nodes, weights), rate = _LAGUERRE, _decay(freedom, t[far, None])
        heights = _log_t_density(freedom, t[far, None] - nodes / rate) + nodes
        result[far] = log_sum(heights + np.log(weights / rate), axis=1)
    return result


def _student(freedom: int, t: FloatArray, sign: int, rng: np.random.Generator) -> FloatArray:
    """Draws such that ``t`` plus each has this sign, or any if that is 0."""
    if not sign:
        return rng.standard_t(freedom, len(t))
    chance, u = special.stdtr(freedom, sign * t), 1 - rng.random(len(t))
    with np.errstate(divide="ignore"):
        far = sign * t + np.log(u) / _decay(freedom, t)
    return -sign * np.where(chance < _UNDERFLOW, far, special.stdtrit(freedom, u * chance))
