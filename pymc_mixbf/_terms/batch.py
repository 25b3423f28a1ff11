"""Importance ratios for many models at once, each from a proposal of its own."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._mixtures.profiles import Profiles
from pymc_mixbf._proposals.conditional.proposal import in_chunks
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf._stats.points import power_of_two, uniform_points
from pymc_mixbf._stats.ratios import normalised, resample
from pymc_mixbf._terms.family import Marginals, Values
from pymc_mixbf._terms.space import distinct, keys
from pymc_mixbf._workers import spread

_CHUNK_ELEMENTS = 1 << 21  # held at once: 16 MB in each of a few arrays
_SOBOL_INPUTS = 24  # of the inner ones
# Proposals for each posterior draw, and the fewest for a model: fewer would bias the draws.
_OVERSAMPLING, _FEWEST_PROPOSALS = 4, 32


class Batch:
    def __init__(self, marginals: Marginals) -> None:
        self.marginals, self._dimension = marginals, len(marginals.start)
        self._profiles: dict[bytes, Profiles] = {}

    @property
    def group(self) -> int:
        """The fewest ratios in a replicate."""
        return self.marginals.group if self._dimension else 2

    @property
    def fit_cost(self) -> float:
        """Nominal seconds for a model's first ratio."""
        return (1 + Profiles.evaluations(self._dimension)) * self.marginals.cost(0)

    @property
    def cost(self) -> float:
        """Nominal seconds for each further one."""
        marginals, own = self.marginals, 1e-7 + 2e-7 * self._dimension
        if not self._dimension:
            return marginals.cost(1) - marginals.cost(0) + own
        return (marginals.cost(self.group) + own) / self.group

    def profiles(self, models: BoolArray) -> Profiles:
        marginals, new = self.marginals, distinct(models)
        new = new[[key not in self._profiles for key in keys(new).tolist()]]

        def fit(some: BoolArray) -> Profiles:
            def logp(rows: IntArray, s: FloatArray) -> FloatArray:
                return marginals.approximate(some[rows], s)

            return Profiles.fit(logp, marginals.present(some), marginals.start, marginals.scale)

        each = marginals.elements(0) * (1 + Profiles.evaluations(self._dimension) // 4)
        most = max(1, _CHUNK_ELEMENTS // each)
        chunks = [new[first : first + most] for first in range(0, len(new), most)]
        for some, fits in zip(chunks, spread(fit, chunks), strict=True):
            self._profiles |= {key: fits[i : i + 1] for i, key in enumerate(keys(some).tolist())}
        own = [self._profiles[key].arrays for key in keys(models).tolist()]
        return Profiles(*map(np.concatenate, zip(*own, strict=True)))

    def log_ratios(
        self, models: BoolArray, replicates: int, size: int, rng: np.random.Generator
    ) -> FloatArray:
        """By (model, replicate, proposal). `size` is a power of two, and at least `group`."""
        return self._weighted(models, replicates, size, rng, is_kept=False)[0]

    def _weighted(
        self, models: BoolArray, replicates: int, size: int, rng: np.random.Generator, is_kept: bool
    ) -> list[FloatArray]:
        """The ratios, and if they are to be kept their points. Large sets are drawn in pieces."""
        each = self.marginals.elements(self.group) / self.group
        if not self._dimension:
            each = max(1, self.marginals.elements(1) - self.marginals.elements(0))
        part = power_of_two(_CHUNK_ELEMENTS / each, self.group, size)
        together = power_of_two(_CHUNK_ELEMENTS / each / part, 1, replicates)
        held = self.marginals.elements(0) + each * part * together
        rows = np.repeat(np.arange(len(models)), replicates * size // (part * together))
        profiles = self.profiles(models) if self._dimension else None

        def work(some: slice, rng: np.random.Generator) -> list[FloatArray]:
            own = None if profiles is None else profiles[rows[some]]
            return list(self._draw(models[rows[some]], own, together, part, rng)[: 1 + is_kept])

        found = in_chunks(work, len(rows), max(1, int(_CHUNK_ELEMENTS / held)), rng)
        return [x.reshape(len(models), replicates, size, *x.shape[3:]) for x in found]

    def _draw(
        self,
        models: BoolArray,
        profiles: Profiles | None,
        replicates: int,
        size: int,
        rng: np.random.Generator,
    ) -> tuple[FloatArray, FloatArray]:
        n, inputs = len(models), self.marginals.inputs
        k = 0 if profiles is None else 1 + self._dimension
        points, even = size // self.group, min(inputs, _SOBOL_INPUTS)
        u = uniform_points(n * replicates, points, k + even, rng)
        u = u.reshape(n, replicates * points, k + even)
        w = rng.standard_normal((*u.shape[:2], (self.group + 1) // 2, inputs))
        w[:, :, 0, :even] = ndtri(u[..., k:])
        w = np.concatenate([w, -w], axis=2)[:, :, : self.group]
        if profiles is None:  # one approximation serves all the points
            s, log_density, w = (
                np.empty((n, 1, 0)),
                np.zeros((n, 1)),
                w.reshape(n, 1, replicates * size, inputs),
            )
        else:
            s, log_density = profiles.at(u[..., :k])
        x, log_estimate = self.marginals.estimate(models, s, w, rng)
        return finite_or_impossible(log_estimate - log_density[..., None]), x

    def draws(
        self, models: BoolArray, counts: IntArray, rng: np.random.Generator
    ) -> Iterator[tuple[BoolArray, Values]]:
        """So many from the posterior of each model, in parts: each draw's model, and its values."""
        least = max(_FEWEST_PROPOSALS, 4 * self.group)
        sizes = np.array([power_of_two(_OVERSAMPLING * count, least, np.inf) for count in counts])
        for size in np.unique(sizes).tolist():
            alike = np.flatnonzero(sizes == size)
            elements = len(alike) * size * self.marginals.elements(1) // 16
            for rows in np.array_split(alike, min(len(alike), 1 + elements // _CHUNK_ELEMENTS)):
                ratios, x = self._weighted(models[rows], 1, size, rng, is_kept=True)
                chosen = [
                    own[resample(normalised(log_ratio), count, rng)]
                    for own, log_ratio, count in zip(
                        x[:, 0], ratios[:, 0], counts[rows], strict=True
                    )
                ]
                each = np.repeat(models[rows], counts[rows], axis=0)
                yield each, self.marginals.values(each, np.concatenate(chosen), rng)

    def has_other_modes(self, models: BoolArray, rng: np.random.Generator) -> bool:
        return self.marginals.has_other_modes(models, self.profiles(models).centre, rng)
