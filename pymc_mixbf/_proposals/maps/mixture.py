"""A density with one affine map for each mode, or for each piece of a curved posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from pymc_mixbf._proposals.maps.affine import AffineMap, fit_affine, usual_tail
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._stats.points import antithetic_points, power_of_two
from pymc_mixbf._stats.ratios import log_sum, normalised
from pymc_mixbf._workers import spread

# On GARCH and zero-inflated posteriors these cut the largest ratios tenfold or more.
_DEFENSIVE_SHARE, _DEFENSIVE_WIDTH, _DEFENSIVE_TAIL = 0.12, 1.5, 0.35
_DENSITY_COST = 0.4  # of one map's density at a point, over that of drawing the point
_PIECE_ELEMENTS = 1 << 15  # so many stay in a core's cache from one map to the next


@dataclass(frozen=True)
class MapMixture:
    """A mixture of maps. Each point is weighed against the whole mixture's density."""

    maps: tuple[AffineMap, ...]
    shares: FloatArray

    @classmethod
    def of(cls, maps: Sequence[AffineMap], masses: FloatArray | None = None) -> "MapMixture":
        """Minor modes get more than their share of the points, in case they were underrated."""
        shares = np.ones(len(maps)) if masses is None else masses / masses.sum()
        shares = shares + 0.1 * np.sqrt(shares / len(maps)) + 0.01 / len(maps)
        return cls(tuple(maps), shares / shares.sum())

    @property
    def main(self) -> AffineMap:
        return self.maps[int(np.argmax(self.shares))]

    @property
    def cost(self) -> float:
        return self.main.cost * (1 + _DENSITY_COST * len(self.maps) * (len(self.maps) > 1))

    @property
    def description(self) -> str:
        if len(self.maps) > 1:
            return f"mixture of {len(self.maps)} affine maps"
        shape = self.main.shape
        return "affine" if len(shape.stretch) == len(shape.scale) else "diagonal plus low rank"

    @property
    def inputs(self) -> int:
        """How many standard normal numbers make a point. The first picks among several maps."""
        return len(self.main.centre) + (len(self.maps) > 1)

    def at(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Points and their log density."""
        if len(self.maps) == 1:
            return self.main.forward(u)
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], ndtr(u[:, 0]))
        x = np.empty_like(u[:, 1:])
        for k, mode in enumerate(self.maps):
            rows = np.flatnonzero(chosen == k)
            x[rows] = mode.forward(u[rows, 1:])[0]
        return x, self.log_density(x)

    def draw(self, size: int, rngs: Sequence[np.random.Generator]) -> tuple[FloatArray, FloatArray]:
        """In antithetic pairs, which share a map."""
        u = antithetic_points(size, self.inputs, rngs)
        if len(self.maps) > 1 and size > 1:
            u[1::2, 0] *= -1
        return self.at(u)

    def widened(self, factor: float) -> "MapMixture":
        return replace(self, maps=tuple(mode.widened(factor) for mode in self.maps))

    def defended(self) -> "MapMixture":
        """With a wide map over them all, which bounds the ratios in a tail that they miss."""
        d = len(self.main.centre)
        x = self.draw(power_of_two(50 * d, 512, 4096), [np.random.default_rng(0)])[0]
        wide = fit_affine(x, np.full(len(x), 1 / len(x)), None, self.main.shape)
        wide = replace(
            wide.widened(1 + _DEFENSIVE_WIDTH / np.sqrt(d)), tail=_DEFENSIVE_TAIL / np.sqrt(d)
        )
        shares = np.maximum(self.shares, _DEFENSIVE_SHARE / len(self.maps))
        shares = np.append((1 - _DEFENSIVE_SHARE) * shares / shares.sum(), _DEFENSIVE_SHARE)
        return MapMixture((*self.maps, wide), shares)

    def _parts(self, x: FloatArray) -> FloatArray:
        return np.array([mode.log_density(x) for mode in self.maps]) + np.log(self.shares)[:, None]

    def log_density(self, x: FloatArray) -> FloatArray:
        pieces = np.array_split(x, 1 + x.size // _PIECE_ELEMENTS)
        return np.concatenate(spread(lambda part: log_sum(self._parts(part), axis=0), pieces))

    def nearest(self, x: FloatArray) -> IntArray:
        return np.argmax(self._parts(x), axis=0)

    def refitted(self, x: FloatArray, weight: FloatArray, score: FloatArray | None) -> "MapMixture":
        """One step of EM on weighted draws. A mode with too few of them keeps its map."""
        member = normalised(self._parts(x), axis=0)
        masses, maps = member @ weight, []
        for mode, share, mass in zip(self.maps, member, masses, strict=True):
            own = share * weight / max(mass, 1e-300)
            used = own > 1e-6 / len(own)
            # A score belongs to one mode only where the modes barely overlap.
            scores = score[used] if score is not None and own @ share > 0.97 else None
            if used.any() and 1 / (own @ own) > 8:
                mode = fit_affine(x[used], own[used] / own[used].sum(), scores, mode.shape)
            maps.append(mode)
        return MapMixture.of(maps, masses)

    def with_tails(self, factor: float) -> "MapMixture":
        """With this multiple of the usual tail weight."""
        tail = factor * usual_tail(len(self.main.centre))
        return replace(self, maps=tuple(replace(mode, tail=tail) for mode in self.maps))

    def grown(self, x: FloatArray, log_ratio: FloatArray, weight: FloatArray) -> "MapMixture":
        """With one more map, around the draw that the present ones serve worst."""
        worst = int(np.argmax(np.where(weight > 0, log_ratio + np.log(weight), -np.inf)))
        shape = self.maps[int(self.nearest(x[[worst]])[0])].shape
        added = AffineMap.normal(x[worst], shape)
        return MapMixture((*self.maps, added), np.append(0.85 * self.shares, 0.15))
