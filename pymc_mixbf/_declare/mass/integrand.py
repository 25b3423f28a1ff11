"""Integrate the exponential of a graph over one of its inputs, by the best rule that applies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from scipy.special import logsumexp

from pymc_mixbf._declare.graphs import is_discrete
from pymc_mixbf._declare.mass import quadrature, sampling
from pymc_mixbf._declare.mass.faults import Improper, Unchecked
from pymc_mixbf._declare.probe import Points, Probe, fixed_rng
from pymc_mixbf._declare.transforms import chained
from pymc_mixbf._records import Estimate, FloatArray

_MAX_COLUMNS = 1024
_INFINITE = "has an improper prior (its density has no finite integral)"


def total(estimates: Sequence[Estimate]) -> Estimate:
    """The log of a product of masses. Equal integrals have the same error, so errors add."""
    return Estimate(sum(e.value for e in estimates), sum(e.error for e in estimates))


class Integrand:
    """The log density `term` of the input `z`, which stands for `x` on the variable's own scale.

    `draw` is a random graph of the shape of `z`, to show roughly where the mass is. Methods take
    the values of the other inputs as `given`.
    """

    def __init__(
        self,
        probe: Probe,
        z: Variable,
        start: Any,
        term: Variable,
        x: Variable,
        draw: Variable | None = None,
    ) -> None:
        self.z, self.start = z, np.asarray(start)
        self._term = probe.function([term], {z: self.start})
        self._x = None if x is z else probe.function([x], {z: self.start})
        try:
            self._draw = None if draw is None else probe.function([draw])
        except Exception:  # a CustomDist need not have a sampler
            self._draw = None

    @classmethod
    def of(cls, probe: Probe, dist: Variable, links: list[Transform], start: Any) -> "Integrand":
        """The density of an unnamed distribution under a chain of transforms."""
        transform, inputs = chained(links), dist.owner.inputs
        if transform is None:
            z = dist.type()
            return cls(probe, z, start, pm.logp(dist, z), z, dist)
        draw = transform.forward(dist, *inputs)
        z = draw.type()
        x = transform.backward(z, *inputs)
        logp, jacobian = pm.logp(dist, x), transform.log_jac_det(z, *inputs)
        if logp.ndim != jacobian.ndim:
            logp, jacobian = logp.sum(), jacobian.sum()
        return cls(probe, z, start, logp + jacobian, x, draw)

    def _shaped(self, flat: FloatArray, given: Points) -> Points:
        return given | {self.z: flat.reshape(len(flat), *self.start.shape)}

    def terms(self, flat: FloatArray, given: Points) -> FloatArray:
        """The entries of the term (points, entries) at points (points, size of z)."""
        return self._term(self._shaped(flat, given))[0].reshape(len(flat), -1).astype(float)

    def seeds(self, size: int, given: Points) -> FloatArray:
        """Draws where they can be had, and otherwise points around the start."""
        centre = np.nan_to_num(self.start.ravel(), posinf=0, neginf=0)
        near = centre + fixed_rng().normal(size=(size, centre.size))
        try:
            draws = near if self._draw is None else self._draw(given, size)[0].reshape(near.shape)
        except Exception:  # nor one that works on batches
            return near
        return np.where(np.isfinite(draws), draws, near)

    def separates(self, given: Points) -> bool:
        """Whether each entry of the term depends on the same entry of `z` and no other."""
        size, seeds = self.start.size, self.seeds(8, given)
        before = self.terms(seeds, given)
        if size == 1 or before.shape[1] != size:
            return size == 1
        for stride in 2 ** np.arange(int(np.log2(size - 1)) + 1):
            for parity in (0, 1):
                kept = np.arange(size) // stride % 2 == parity
                after = self.terms(np.where(kept, seeds, seeds[::-1]), given)
                if not np.allclose(before[:, kept], after[:, kept], rtol=1e-12, equal_nan=True):
                    return False
        return True

    def log_mass(self, given: Points) -> Estimate:
        with np.errstate(all="ignore"):
            if self.separates(given):
                return self.summed(given) if is_discrete(self.z) else self._separately(given)
            if is_discrete(self.z):
                raise Unchecked("it is discrete and multivariate")
            seeds = self.seeds(256, given)
            return sampling.log_integral(lambda z: self.terms(z, given).sum(axis=1), seeds)

    def _entries(self, flat: FloatArray, given: Points) -> FloatArray:
        terms = self.terms(flat, given)
        return terms if self.start.size > 1 else terms.sum(axis=1, keepdims=True)

    def panels(self, given: Points) -> tuple[quadrature.Panels, np.ndarray, bool]:
        """The distinct densities among the entries, resolved, and which one each entry has.

        The flag is False if there were too many, and some entries were lent another's.
        """
        seeds, size = self.seeds(16, given), self.start.size
        marks = np.concatenate([seeds[:, 0], np.linspace(-5, 5, 7), seeds[:, -1]])
        signature = np.nan_to_num(self._entries(np.repeat(marks[:, None], size, axis=1), given))
        signature[0] = np.where(
            np.abs(signature).min(axis=0) < 1e300, signature[0], np.arange(size)
        )
        _, first, which = np.unique(signature, axis=1, return_index=True, return_inverse=True)
        step = -(-len(first) // _MAX_COLUMNS)
        first, which = first[::step], which.ravel() // step

        def density(z: FloatArray) -> FloatArray:
            return self._entries(z[:, which], given)[:, first]

        centre = np.nan_to_num(self.start.ravel()[first], posinf=0, neginf=0)
        panels = quadrature.Panels(density, quadrature.first_breaks(centre, seeds[:, first]))
        if not np.isfinite(panels.log_mass).all():
            raise Unchecked("no point of positive density was found")
        nodes = panels.nodes.reshape(-1, len(first))
        far = np.abs(nodes) > quadrature.REACH / 100
        if self._x is not None:  # mass at the edge of what floats hold goes on beyond it
            x = self._x(self._shaped(nodes[:, which], given))[0].reshape(len(nodes), -1)
            x = np.abs(x[:, first])
            far |= (x > 1e100) | ((x < 1e-100) & (np.abs(nodes) > 100))
        if (panels.shares.reshape(far.shape) * far).sum(axis=0).max() > 1e-3:
            raise Improper(_INFINITE)
        if panels.error.max() > 1e-3:
            raise Unchecked("the numerical integral did not settle")
        return panels, which, step == 1

    def _separately(self, given: Points) -> Estimate:
        panels, which, complete = self.panels(given)
        if not complete and np.ptp(panels.log_mass) > 1e-6:
            raise Unchecked(f"its entries have more than {_MAX_COLUMNS} different masses")
        return Estimate(float(panels.log_mass[which].sum()), float(panels.error[which].sum()))

    def summed(self, given: Points) -> Estimate:
        """Over the whole numbers, for entries that are independent of one another."""
        centre = np.round(np.median(self.seeds(16, given), axis=0))
        masses: list[float] = []
        for reach in 2 ** np.arange(8, 22, 2):
            if masses and reach * self.start.size > 2**23:
                break
            terms = self._entries(centre + np.arange(-reach, reach + 1)[:, None], given)
            masses.append(float(logsumexp(np.where(np.isnan(terms), -np.inf, terms), axis=0).sum()))
            if len(masses) > 2 and abs(masses[-1] - masses[-3]) < 1e-7:
                break
        change = abs(masses[-1] - masses[-2]) if len(masses) > 1 else np.nan
        if change < 1e-3:
            return Estimate(masses[-1], change)
        if len(masses) == 7 and 0.05 < change < np.inf and masses[-1] > 0:
            raise Improper(_INFINITE)
        raise Unchecked("the sum over its values did not settle")
