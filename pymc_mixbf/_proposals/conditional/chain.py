"""Integrate a chain of latent values by the forward algorithm, on a random grid for each.

The work grows in proportion to the length of the chain, where one importance ratio for all of it
would need exponentially many draws. Neighbours take their nodes in every combination at once: the
even positions one node each, and the odd ones another.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from pymc_mixbf._backend.density import finite_or_impossible
from pymc_mixbf._compat import cached_property
from pymc_mixbf._proposals.conditional.integrators import Integrator
from pymc_mixbf._proposals.sources import banded
from pymc_mixbf._proposals.sources.newton import Normals
from pymc_mixbf._records import FloatArray
from pymc_mixbf._targets.blocks import Blocks
from pymc_mixbf._targets.elimination import Elimination, Table

_SCALE = 0.9  # of the logistic grid, in standard deviations: narrow, since it must resolve a step
_ENTRY_SECONDS = 3e-8  # of building, summing and eliminating one entry of one table


@dataclass(frozen=True)
class ForwardGrid(Integrator):
    """For a tail of bandwidth 1, and no head. One of the `links` ends at each position."""

    links: Blocks
    nodes: int

    remark = ", along a chain"

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return self.nodes**2

    @property
    def inputs(self) -> int:
        return 0

    @property
    def cost(self) -> float:
        return self.nodes**2 * (
            self.solver.target.cost + _ENTRY_SECONDS * self.solver.target.dimension
        )

    @cached_property
    def _elimination(self) -> Elimination:
        length = len(self.solver.structure.tail)
        strides = (length + 1) * self.nodes, length + 1  # of an even position, and of an odd one
        tables = [
            Table(t, {v: strides[v % 2] for v in (t - 1, t) if v >= 0}) for t in range(length)
        ]
        plan = Elimination.plan(tables, [self.nodes] * length, self.nodes**2 * (length + 1), np.inf)
        assert plan is not None
        return plan

    def _location_and_scale(self, normals: Normals) -> tuple[FloatArray, FloatArray]:
        variance = banded.variances(normals.band)[:, None]
        return normals.centre[:, None, self.solver.structure.tail], _SCALE * np.sqrt(variance)

    def estimate(
        self, normals: Normals, w: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        normals = normals[np.repeat(np.arange(len(w)), w.shape[1])]
        x, log_estimate = self._summed(
            normals, rng.random((len(normals), 1, normals.band.shape[1])), rng
        )
        return x.reshape(*w.shape[:2], -1), log_estimate.reshape(w.shape[:2])

    def estimate_at(self, normals: Normals, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        location, scale = self._location_and_scale(normals)
        shift = expit((x[:, None, self.solver.structure.tail] - location) / scale)
        return self.links.ending_at(self.solver.target, x, *self._summed(normals, shift, rng))

    def _summed(
        self, normals: Normals, shift: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        tail, count = self.solver.structure.tail, self.nodes
        location, scale = self._location_and_scale(normals)
        level = np.clip((np.arange(count)[:, None] / count + shift) % 1, 1e-300, None)
        values, log_width = (
            location + scale * logit(level),
            np.log(scale / (count * level * (1 - level))),
        )
        points, log_estimate = normals.centre.copy(), np.empty(len(normals))
        for i, point in enumerate(points):
            x = np.tile(point, (count, count, 1))
            x[..., tail[::2]], x[..., tail[1::2]] = values[i, :, None, ::2], values[i, :, 1::2]
            tables = self.links.logp(self.solver.target, x)
            tables[..., :-1:2] += log_width[i, :, None, ::2]
            tables[..., 1:-1:2] += log_width[i, :, 1::2]
            log_sum, entries = self._elimination.forward(tables.reshape(1, -1))
            chosen, position = self._elimination.draw(entries, rng)[0], np.arange(len(tail))
            point[tail] = values[i, chosen, position]
            before = np.roll(chosen, 1)
            even, odd = np.where(position % 2, [before, chosen], [chosen, before])
            assumed = tables[even, odd, position] - log_width[i, chosen, position]
            log_estimate[i] = log_sum[0] - assumed.sum()
        # By its true density over what the links make of it, in case they leave anything out.
        return points, finite_or_impossible(log_estimate + self.solver.target.logp(points))
