"""A density with one component for each mode, or for each piece of a curved posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from pymc_mixbf._mixtures.component import MixtureComponent, fit_component, usual_tail
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._stats.points import antithetic_points, power_of_two
from pymc_mixbf._stats.ratios import log_sum
from pymc_mixbf._workers import spread

FEW_DIMENSIONS = 20  # in more, a further component is too thinly spread to pay for its cost
# On GARCH and zero-inflated posteriors these cut the largest ratios tenfold or more.
_DEFENSIVE_SHARE, _DEFENSIVE_WIDTH, _DEFENSIVE_TAIL = 0.12, 1.5, 0.35
_DENSITY_COST = 0.4  # of one component's density at a point, over that of drawing the point
_PIECE_ELEMENTS = 1 << 15  # so many stay in a core's cache from one component to the next


@dataclass(frozen=True)
class Mixture:
    """A mixture of components. Each point is weighed against the whole mixture's density."""

    components: tuple[MixtureComponent, ...]
    shares: FloatArray

    @classmethod
    def of(
        cls, components: Sequence[MixtureComponent], masses: FloatArray | None = None
    ) -> "Mixture":
        """Minor modes get more than their share of the points, in case they were underrated."""
        shares = np.ones(len(components)) if masses is None else masses / masses.sum()
        shares = shares + 0.1 * np.sqrt(shares / len(components)) + 0.01 / len(components)
        return cls(tuple(components), shares / shares.sum())

    @property
    def main(self) -> MixtureComponent:
        return self.components[int(np.argmax(self.shares))]

    @property
    def cost(self) -> float:
        return self.main.cost * (
            1 + _DENSITY_COST * len(self.components) * (len(self.components) > 1)
        )

    @property
    def description(self) -> str:
        if len(self.components) > 1:
            return f"mixture of {len(self.components)} components"
        factor = self.main.factor
        return "affine" if len(factor.stretch) == len(factor.scale) else "diagonal plus low rank"

    @property
    def inputs(self) -> int:
        """How many standard normal numbers make a point. One may pick the component."""
        return len(self.main.centre) + (len(self.components) > 1)

    def at(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Points and their log density."""
        if len(self.components) == 1:
            return self.main.forward(u)
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], ndtr(u[:, 0]))
        x = np.empty_like(u[:, 1:])
        for k, one in enumerate(self.components):
            rows = np.flatnonzero(chosen == k)
            x[rows] = one.forward(u[rows, 1:])[0]
        return x, self.log_density(x)

    def draw(self, size: int, rngs: Sequence[np.random.Generator]) -> tuple[FloatArray, FloatArray]:
        """In antithetic pairs, which share a component."""
        u = antithetic_points(size, self.inputs, rngs)
        if len(self.components) > 1 and size > 1:
            u[1::2, 0] *= -1
        return self.at(u)

    def widened(self, factor: float) -> "Mixture":
        return replace(self, components=tuple(one.widened(factor) for one in self.components))

    def defended(self) -> "Mixture":
        """With a wide component over them all, which bounds the ratios in a tail that they miss."""
        d = len(self.main.centre)
        x = self.draw(power_of_two(50 * d, 512, 4096), [np.random.default_rng(0)])[0]
        wide = fit_component(x, np.full(len(x), 1 / len(x)), None, self.main.factor, warped=False)
        wide = replace(
            wide.widened(1 + _DEFENSIVE_WIDTH / np.sqrt(d)), tail=_DEFENSIVE_TAIL / np.sqrt(d)
        )
        shares = np.maximum(self.shares, _DEFENSIVE_SHARE / len(self.components))
        shares = np.append((1 - _DEFENSIVE_SHARE) * shares / shares.sum(), _DEFENSIVE_SHARE)
        return Mixture((*self.components, wide), shares)

    def log_parts(self, x: FloatArray) -> FloatArray:
        return (
            np.array([one.log_density(x) for one in self.components]) + np.log(self.shares)[:, None]
        )

    def log_density(self, x: FloatArray) -> FloatArray:
        pieces = np.array_split(x, 1 + x.size // _PIECE_ELEMENTS)
        return np.concatenate(spread(lambda part: log_sum(self.log_parts(part), axis=0), pieces))

    def nearest(self, x: FloatArray) -> IntArray:
        return np.argmax(self.log_parts(x), axis=0)

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """With the components of `other`, which get this share of the points."""
        shares = np.append((1 - share) * self.shares, share * other.shares)
        return Mixture((*self.components, *other.components), shares)

    def with_tails(self, factor: float) -> "Mixture":
        """With this multiple of the usual tail weight."""
        tail = factor * usual_tail(len(self.main.centre))
        return replace(self, components=tuple(replace(one, tail=tail) for one in self.components))
