"""An independence sampler of the hypermodel, which needs no gradient and compiles nothing."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logsumexp

from pymc_mixbf._errors import ModelError
from pymc_mixbf._hypermodel.assembly import Point, assembly_of, starting_point, value_names
from pymc_mixbf._hypermodel.graphs import function_of_values
from pymc_mixbf._hypermodel.priors import prior_blocks
from pymc_mixbf._records import FloatArray
from pymc_mixbf.steps._hypermodel import HypermodelStep
from pymc_mixbf.steps._pymc import marginal_sweep

_POOLED_VALUES = 1 << 14


class Independence(HypermodelStep):
    """Proposals that ignore the current point, for all the variables of a hypermodel.

    An aligned hypermodel is close to the standard normal, so the proposals are from a Student t
    distribution with slightly heavier tails. With ``align=False`` they are from the priors, and a
    parameter that every model shares gets PyMC's steps. Each iteration picks among the current
    point and the proposals by their importance weights, then draws `z` and alpha exactly.

    Parameters
    ----------
    model
        From `pymc_mixbf.hypermodel`. By default, the model of the enclosing ``with`` block.
    proposals
        How many for each iteration: by default 8 if the hypermodel is aligned, and otherwise 128.
    rng
        A seed or a generator. ``pm.sample`` replaces it with one for each chain.
    """

    name = "independence"
    stats_dtypes_shapes: ClassVar = {
        "z": (np.int64, []),
        "accepted": (bool, []),
        "diverging": (bool, []),
    }

    def __init__(
        self, model: pm.Model | None = None, *, proposals: int | None = None, rng: Any = None
    ) -> None:
        super().__init__(model, rng)
        model, assembly = self._model, assembly_of(self._model)
        if proposals is None:
            proposals = 8 if assembly.aligned else 128
        if not isinstance(proposals, int | np.integer) or proposals < 1:
            raise ValueError(f"proposals must be a positive integer, not {proposals!r}.")
        common = [] if assembly.aligned else assembly.never_idle
        proposed = [rv for rv in model.free_RVs if assembly.owners(rv) and rv not in common]
        self._blocks = prior_blocks(model, proposed)
        self._proposed = [name for block in self._blocks for name in block.names]
        self._size = sum(block.size for block in self._blocks)
        # The tails are heavier by about the same amount in any dimension.
        self._freedom = 8.0 + 2.0 * self._size if assembly.aligned and self._size else None
        self._sweep = marginal_sweep(model, [model.rvs_to_values[rv] for rv in common])
        self._proposals = int(proposals)
        # Proposals for many iterations are weighed at once, unless another step moves the target.
        pooled = _POOLED_VALUES // (self._proposals * max(self._size, 1))
        self._pooled = 1 if common else max(pooled, 1)

        densities = [prior.log_density for prior in assembly.missing.values()]
        outputs = [
            np.log(assembly.alpha.mean) + assembly.log_terms,
            pt.as_tensor(sum(densities, 0.0)),
        ]
        self._evaluate = function_of_values(model, outputs, starting_point(model, 0, self.rng))
        self._check_coverage()
        self.start_chain()

    def _check_coverage(self) -> None:
        """A missing-data prior may be zero where its model's posterior is not; a proposal not."""
        assembly = assembly_of(self._model)
        for index, part in enumerate(assembly.parts):
            if not part.missing:
                continue
            names = value_names(self._model, index)
            draws = {names[own]: x for own, x in part.draws.items()}
            point = starting_point(self._model, index, self.rng)
            if np.isneginf(self._evaluate(*self._arguments(point, draws))[1]).any():
                raise ModelError(
                    f"A missing-data prior of model {part.label!r} ({', '.join(part.missing)}) is "
                    "zero on part of the posterior, which proposals from it would miss. Widen it, "
                    'pass prior=None, or use sampler="gibbs".'
                )

    def start_chain(self) -> None:
        self._sweep.start_chain(self.rng)
        self._left = 0
        self._last: tuple[Point, FloatArray, float] | None = None

    def stop_tuning(self) -> None:
        super().stop_tuning()
        self._sweep.stop_tuning()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        point, diverging = self._sweep(point)
        log_odds, log_weight = self._at(point)
        if not self._left:
            self._pool = self._propose(point, self._pooled * self._proposals)
            self._pool_odds, self._pool_weight = self._weigh(point, self._pool)
            self._left = self._pooled
        self._left -= 1
        first = self._left * self._proposals
        rivals = self._pool_weight[first : first + self._proposals]
        pick = self._choose(np.append(rivals, log_weight))
        if accepted := pick < self._proposals:
            row = first + pick
            point = point | {name: x[row, ...] for name, x in self._pool.items()}
            log_odds, log_weight = self._pool_odds[row], self._pool_weight[row]

        self._last = point, log_odds, log_weight
        z = self._choose(log_odds)
        stats = {"z": z, "accepted": accepted, "diverging": diverging}
        return point | {self._alpha: self._draw_alpha(z)}, [stats]

    def _at(self, point: Point) -> tuple[FloatArray, float]:
        if self._last is not None:
            last, log_odds, log_weight = self._last
            if all(np.array_equal(point[x], last[x]) for x in self.var_names if x != self._alpha):
                return log_odds, log_weight
        odds, weight = self._weigh(point, {x: np.asarray(point[x])[None] for x in self._proposed})
        return odds[0], weight[0]

    def _propose(self, point: Point, size: int) -> Point:
        draws: Point = {}
        for block in self._blocks:
            fixed = {x: np.repeat(point[x][None], size, 0) for x in block.parents if x not in draws}
            draws |= block.draw(draws | fixed, size, self.rng)
        if self._freedom:
            scale = np.sqrt(self._freedom / self.rng.chisquare(self._freedom, (size, 1)))
            draws = {name: u * scale for name, u in draws.items()}
        return draws or {self._alpha: np.repeat(point[self._alpha][None], size, 0)}

    def _weigh(self, point: Point, draws: Point) -> tuple[FloatArray, FloatArray]:
        """The log odds of each component, and the log of the target over the proposal density."""
        log_odds, log_missing = self._evaluate(*self._arguments(point, draws))
        with np.errstate(invalid="ignore"):
            log_weight = logsumexp(log_odds, axis=1) - log_missing
        if self._freedom:
            square = sum(np.sum(u**2, axis=1) for u in draws.values())
            log_weight += (
                (self._freedom + self._size) * np.log1p(square / self._freedom) - square
            ) / 2
        return log_odds, np.where(np.isfinite(log_weight), log_weight, -np.inf)

    def _arguments(self, point: Point, draws: Point) -> list[Any]:
        return [draws[x] if x in draws else np.asarray(point[x])[None] for x in self.var_names]
