"""The sub-models of a linear model, as densities of one log g for each term."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_mixbf._compat import cached_property
from pymc_mixbf._records import BoolArray, FloatArray, Groups, IntArray
from pymc_mixbf._stats.ratios import log_sum
from pymc_mixbf._terms.family import Values
from pymc_mixbf.defaults._algebra import Algebra, unexplained
from pymc_mixbf.defaults._design import Design
from pymc_mixbf.defaults._priors import grid, log_constant, log_prior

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
        values = {"Intercept": design.y.mean() + head[:, 0], "sigma": sigma}
        for i, block in enumerate(design.blocks):
            if i in algebra.level_terms:
                own = levels[..., algebra.level_terms == i]
            else:
                own = head[:, 1:][:, algebra.head_terms == i].reshape(
                    len(has), -1, block.columns.shape[1]
                )
            if block.group is None:
                values["Intercept"] -= own[:, 0] @ block.columns.mean(axis=0)
            shape = [len(labels) for labels in block.axes.values()]
            values[self.names[i]] = (own @ block.effects).reshape(len(has), *shape)
        g = np.exp(x) * self.present(models)
        return values | dict(zip(self.names[len(design.blocks) :], g.T, strict=True))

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
