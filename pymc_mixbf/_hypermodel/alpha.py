"""The prior on the mixing weights: its moments, and its update given the allocation."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_mixbf._backend import BatchFunction, evaluate
from pymc_mixbf._backend.graphs import substitute
from pymc_mixbf._hypermodel.graphs import is_random
from pymc_mixbf._records import FloatArray
from pymc_mixbf._stats.lemma import check_moments

_SIMULATED_VALUES = 1 << 21
_TRIES = 256


@dataclass(frozen=True)
class AlphaPrior:
    """A mixture of Dirichlet distributions, of one or more; or any other prior, by simulation."""

    written: TensorVariable | None  # by the user, unless it is a plain Dirichlet
    mean: FloatArray
    second_moment: FloatArray
    shares: FloatArray | None = None
    concentrations: FloatArray | None = None  # a row for each share
    simulate: BatchFunction | None = None
    mean_error: FloatArray | None = None  # covariance of the log of a simulated mean

    @classmethod
    def dirichlet(cls, concentration: FloatArray) -> Self:
        return cls._mixture(None, np.ones(1), concentration[None])

    @classmethod
    def of(cls, distribution: Any, size: int, rng: np.random.Generator) -> Self:
        """From an unnamed distribution on `size` weights; a Beta is that of the first of two."""
        if not is_random(distribution) or any(
            is_random(v) and v.name for v in ancestors([distribution])
        ):
            raise ValueError(
                "A prior on alpha must be an unnamed PyMC distribution, such as "
                "pm.Dirichlet.dist([1, 2]), that depends on no variable of a model."
            )
        (distribution,) = substitute([distribution], {})
        node = distribution.owner
        if isinstance(node.op, pm.Beta) and distribution.ndim == 0 and size == 2:
            return cls.dirichlet(np.array(evaluate(node.op.dist_params(node)), dtype=float))
        (example,) = evaluate([distribution])
        if example.shape != (size,) or example.dtype.kind != "f":
            raise ValueError(
                f"The prior on alpha must give {size} continuous weights, one for each model, not "
                f"{example.dtype} values of shape {example.shape}."
            )
        if exact := _dirichlet_mixture(distribution):
            return cls._mixture(distribution, *exact)
        return cls._simulated(distribution, size, rng)

    @property
    def distribution(self) -> TensorVariable:
        return pm.Dirichlet.dist(self.concentration) if self.written is None else self.written

    @classmethod
    def _mixture(
        cls, distribution: TensorVariable | None, shares: FloatArray, p: FloatArray
    ) -> Self:
        if not (np.all(np.isfinite(p) & (p > 0)) and np.isclose(shares.sum(), 1)):
            raise ValueError(
                "The prior on alpha needs concentrations that are positive and finite, and "
                f"mixture weights that add up to 1, not {p.tolist()} and {shares.tolist()}."
            )
        total = p.sum(axis=1)
        scale = shares / (total * (total + 1))
        mean, second = (shares / total) @ p, (p.T * scale) @ p + np.diag(scale @ p)
        if len(shares) > 1:
            check_moments(mean, second)
        return cls(distribution, mean, second, shares, p)

    @classmethod
    def _simulated(cls, distribution: TensorVariable, size: int, rng: np.random.Generator) -> Self:
        simulate = BatchFunction([], [distribution], [])
        (draws,) = simulate(rng=rng, size=_SIMULATED_VALUES // size)
        if not (np.all(draws >= 0) and np.allclose(draws.sum(axis=1), 1)):
            raise ValueError("The prior on alpha must give weights that add up to 1.")
        mean, second = draws.mean(axis=0), draws.T @ draws / len(draws)
        check_moments(mean, second)
        error = (second / np.outer(mean, mean) - 1) / len(draws)
        return cls(distribution, mean, second, simulate=simulate, mean_error=error)

    @property
    def concentration(self) -> FloatArray | None:
        """Of a plain Dirichlet prior."""
        if self.concentrations is None or len(self.concentrations) > 1:
            return None
        return self.concentrations[0]

    def given(self, z: int, rng: np.random.Generator) -> FloatArray:
        """A draw from the full conditional, which is the prior tilted by ``alpha[z]``."""
        if self.concentrations is None or self.shares is None:
            assert self.simulate is not None
            while True:
                (draws,) = self.simulate(rng=rng, size=_TRIES)
                if (kept := np.flatnonzero(rng.random(_TRIES) < draws[:, z])).size:
                    return draws[kept[0]]
        p, row = self.concentrations, 0
        if len(p) > 1:
            chance = self.shares * p[:, z] / p.sum(axis=1)
            row = rng.choice(len(p), p=chance / chance.sum())
        concentration = p[row].copy()
        concentration[z] += 1
        return rng.dirichlet(concentration)


def _dirichlet_mixture(distribution: TensorVariable) -> tuple[FloatArray, FloatArray] | None:
    """Shares and concentrations, if the distribution is made of fixed Dirichlets."""
    node = distribution.owner
    if isinstance(node.op, pm.Dirichlet):
        shares, nodes = np.ones(1), [node]
    elif isinstance(node.op, pm.Mixture):
        _, weights, *components = node.inputs
        nodes = [component.owner for component in components]
        if not all(isinstance(n.op, pm.Dirichlet) for n in nodes) or _varies([weights]):
            return None
        (shares,) = evaluate([weights])
    else:
        return None
    parameters = [n.op.dist_params(n)[0] for n in nodes]
    if _varies(parameters):
        return None
    p = np.vstack(evaluate(parameters)).astype(float)
    return np.asarray(shares, dtype=float), np.broadcast_to(p, (len(shares), p.shape[1]))


def _varies(parameters: list[TensorVariable]) -> bool:
    return any(map(is_random, ancestors(parameters)))
