"""The sub-models of a linear model, as densities of one log g for each term."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np
import xarray as xr

from pymc_mixbf._compat import cached_property
from pymc_mixbf._records import BoolArray, FloatArray, Groups, IntArray
from pymc_mixbf._stats.ratios import log_sum
from pymc_mixbf._terms.family import Values
from pymc_mixbf.defaults._algebra import Algebra, unexplained
from pymc_mixbf.defaults._design import Design
from pymc_mixbf.defaults._priors import JEFFREYS, TRIED_NOISES, grid, log_constant, log_prior

COVARIATES = "covariates"  # which share one g
_CHUNK_ELEMENTS = 1 << 17  # so that a quadrature's arrays stay in the processor's cache
_DRAW_ELEMENTS = 1 << 22


@dataclass(frozen=True)
class LinearMarginals:
    """See `Marginals`. A model says which it has of the terms that `vary`, and has all the rest."""

    design: Design
    scales: Mapping[str, float]  # by kind of term
    vary: BoolArray

    inputs, group = 0, 1

    @cached_property
    def algebra(self) -> Algebra:
        return Algebra.of(self.design)

    @cached_property
    def _g_of(self) -> IntArray:
        """For each term, the position of its g."""
        owners = [None if block.kind == "covariate" else block.name for block in self.design.blocks]
        return np.array([list(dict.fromkeys(owners)).index(owner) for owner in owners], int)

    @cached_property
    def _firsts(self) -> IntArray:
        """For each g, its first term."""
        return np.unique(self._g_of, return_index=True)[1]

    @cached_property
    def _scale_of(self) -> FloatArray:
        return np.array([self.scales[self.design.blocks[i].kind] for i in self._firsts])

    @cached_property
    def _log_constant(self) -> float:
        y = self.design.y
        return log_constant(len(y), len(y) * y.var())

    @property
    def start(self) -> FloatArray:
        return 2 * np.log(self._scale_of)

    @property
    def scale(self) -> FloatArray:
        return np.ones(len(self._firsts))

    def cost(self, estimates: int) -> float:
        return self.algebra.cost

    def elements(self, estimates: int) -> int:
        return 8 * (1 + len(self._g_of)) + len(self.algebra.gram)

    def has(self, models: BoolArray) -> BoolArray:
        """By (model, term of the formula)."""
        has = np.ones((len(models), len(self.vary)), bool)
        has[:, self.vary] = models
        return has

    def present(self, models: BoolArray) -> BoolArray:
        return self.has(models) @ (self._g_of[:, None] == np.arange(len(self._firsts)))

    def approximate(self, models: BoolArray, s: FloatArray) -> FloatArray:
        """It is exact."""
        prior = np.where(self.present(models)[:, None], log_prior(s, self._scale_of), 0).sum(axis=2)
        log_likelihood = self.algebra.solved(self.has(models), s[..., self._g_of])[0]
        return np.nan_to_num(
            self._log_constant + log_likelihood + prior, nan=-np.inf, neginf=-np.inf
        )

    def estimate(
        self, models: BoolArray, s: FloatArray, w: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        logp = self.approximate(models, s)[..., None]
        return np.repeat(s[:, :, None], w.shape[2], axis=2), np.repeat(logp, w.shape[2], axis=2)

    def has_other_modes(self, models: BoolArray, s: FloatArray, rng: np.random.Generator) -> bool:
        return False

    @property
    def is_regression(self) -> bool:
        return all(block.kind == "covariate" for block in self.design.blocks)

    def of_regressions(self, models: BoolArray) -> FloatArray:
        """Log marginal likelihoods, by one quadrature in g that needs only each R squared."""
        algebra, n, scale = self.algebra, len(self.design.y), self.scales["covariate"]
        has = self.has(models)[:, algebra.head_terms]
        left = unexplained(
            algebra.gram[1:, 1:].copy(), np.column_stack([has, np.ones(len(has), bool)])
        )
        log_g, sizes = grid(scale, has.shape[1], 1 / left.min()), has.sum(axis=1)
        shrinkage, step = 1 / (1 + n * np.exp(log_g)), log_g[1] - log_g[0]
        prior, log_bf = log_prior(log_g, scale) + np.log(step), np.empty(len(has))
        for rows in np.array_split(
            np.arange(len(has)), 1 + len(has) * len(log_g) // _CHUNK_ELEMENTS
        ):
            residual = left[rows, None] + (1 - left[rows, None]) * shrinkage
            given = (sizes[rows, None] * np.log(shrinkage) - (n - 1) * np.log(residual)) / 2
            log_bf[rows] = log_sum(given + prior, axis=1)
        return self._log_constant - np.log(n) / 2 + np.where(sizes > 0, log_bf, 0.0)

    def values(self, models: BoolArray, x: FloatArray, rng: np.random.Generator) -> Values:
        """In the response's units. The intercept is where each covariate is at its mean."""
        design, algebra, has = self.design, self.algebra, self.has(models)
        count = 1 + len(has) * algebra.gram.size // _DRAW_ELEMENTS
        parts = [
            algebra.draws(has[rows], x[rows][:, self._g_of], rng)
            for rows in np.array_split(np.arange(len(has)), min(count, len(has)))
        ]
        unit = design.y.std() * np.sqrt(len(design.y))
        sigma, head, levels = (unit * np.concatenate(own) for own in zip(*parts, strict=True))
        intercept, head = design.y.mean() + head[:, 0], head[:, 1:]
        for block, own in zip(design.blocks, self._coefficients(head, levels), strict=True):
            intercept -= 0 if block.group else own[:, 0] @ block.columns.mean(axis=0)
        values = {"Intercept": intercept, "sigma": sigma} | self._effects(head, levels)
        g = np.exp(x) * self.present(models)
        return values | dict(zip(self.names[len(design.blocks) :], g.T, strict=True))

    def priors(self, model: BoolArray) -> tuple[str, ...]:
        """In words."""
        (has,), lines = self.has(model[None]), list(JEFFREYS)
        covariance = {
            "fixed": "effects that sum to zero",
            "random": "effects",
            "covariate": "slopes that share one g, scaled by n (X'X)^-1 over all the covariates",
        }
        for block in compress(self.design.blocks, has):
            scale = self.scales[block.kind]
            lines.append(
                f"{block.name} ~ normal {covariance[block.kind]}, with variance g sigma^2 and "
                f"g ~ InverseGamma(1/2, r^2 / 2), r = {scale:.4g}"
            )
        return tuple(lines)

    def prior_draws(
        self, model: BoolArray, chains: int, draws: int, rng: np.random.Generator
    ) -> list[Groups]:
        """Of a model that has every term, for each of several values of the noise."""
        count, algebra, blocks = chains * draws, self.algebra, self.design.blocks
        g = self._scale_of**2 / rng.chisquare(1, (count, len(self._firsts)))
        whitening = np.linalg.inv(np.linalg.cholesky(algebra.precision))
        head = rng.standard_normal((count, len(whitening))) @ whitening
        levels = rng.standard_normal((count, len(algebra.kind_of), len(algebra.level_terms)))
        effects = self._effects(head, levels)
        for i, name in enumerate(effects):
            effects[name] = (effects[name].T * np.sqrt(g[:, self._g_of[i]])).T
        variances, models = (
            dict(zip(self.names[len(blocks) :], g.T, strict=True)),
            np.tile(model, (count, 1)),
        )
        return [
            self.draws(
                models,
                {name: sigma * x for name, x in (effects | {"sigma": np.ones(count)}).items()}
                | variances,
                chains,
            )
            for sigma in TRIED_NOISES
        ]

    def _coefficients(self, head: FloatArray, levels: FloatArray) -> Iterator[FloatArray]:
        """Of each term, by (draw, level of any group, column). `head` is without the intercept."""
        for i, block in enumerate(self.design.blocks):
            if i in self.algebra.level_terms:
                yield levels[..., self.algebra.level_terms == i]
            else:
                yield head[:, self.algebra.head_terms == i].reshape(
                    len(head), -1, block.columns.shape[1]
                )

    def _effects(self, head: FloatArray, levels: FloatArray) -> Values:
        terms = zip(self.names, self.design.blocks, self._coefficients(head, levels), strict=False)
        return {
            name: (own @ block.effects).reshape(len(own), *map(len, block.axes.values()))
            for name, block, own in terms
        }

    @cached_property
    def names(self) -> list[str]:
        """Of each term's effects, and then of each g. None is that of another variable."""
        blocks, names = self.design.blocks, ["Intercept", "sigma", "chain", "draw"]
        names += [dim for block in blocks for dim in block.axes]
        taken = len(names)
        owners = [
            COVARIATES if blocks[i].kind == "covariate" else blocks[i].name for i in self._firsts
        ]
        for name in [*(block.name for block in blocks), *(f"g_{owner}" for owner in owners)]:
            while name in names:
                name += "_"
            names.append(name)
        return names[taken:]

    def draws(self, models: BoolArray, values: Values, chains: int) -> Groups:
        """See `Family.draws`."""
        design, shape = self.design, (chains, len(models) // chains)
        axes = {name: block.axes for name, block in zip(self.names, design.blocks, strict=False)}
        coords = {dim: np.array(x, object) for own in axes.values() for dim, x in own.items()}
        coords |= {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
        lacks = ~np.hstack([self.has(models), self.present(models)])

        def dataset(arrays: Values) -> xr.Dataset:
            return xr.Dataset(
                {
                    name: (("chain", "draw", *axes.get(name, ())), x.reshape(*shape, *x.shape[1:]))
                    for name, x in arrays.items()
                },
                coords,
            )

        absent = {
            name: np.broadcast_to(own, values[name].T.shape).T
            for name, own in zip(self.names, lacks.T, strict=True)
            if own.any()
        }
        return {
            "posterior": dataset(values),
            "observed_data": xr.Dataset({design.response: (f"{design.response}_dim_0", design.y)}),
            "absent": dataset(absent),
        }
