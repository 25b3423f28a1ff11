"""Replacements for transforms under which a density is hard or impossible to integrate."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import ChainedTransform, CircularTransform, Transform
from pytensor.graph.basic import Variable

from pymc_mixbf._backend import evaluate
from pymc_mixbf._declare.graphs import op_name
from pymc_mixbf._declare.private import PrivateModel
from pymc_mixbf._messages import NO_ACTION


def links(transform: Transform | None) -> list[Transform]:
    """A chain taken apart. The first link is the one nearest to the variable's own scale."""
    if isinstance(transform, ChainedTransform):
        return [link for part in transform.transform_list for link in links(part)]
    return [] if transform is None else [transform]


def chained(parts: list[Transform]) -> Transform | None:
    return ChainedTransform(parts) if len(parts) > 1 else next(iter(parts), None)


class OneTurn(Transform):
    """Covers the circle once, where PyMC's circular transform covers it without end.

    If `centred`, the circle is cut opposite a von Mises distribution's mean, and otherwise at pi.
    """

    name = "turn"
    ndim_supp = 0

    def __init__(self, centred: bool) -> None:
        self.centred = centred

    def _shifted(self, angle: Variable, sign: int, inputs: Any) -> Variable:
        if not self.centred:
            return angle
        angle = angle + sign * inputs[-2]
        return pt.arctan2(pt.sin(angle), pt.cos(angle))

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return 2 * pt.arctanh(self._shifted(value, -1, inputs) / np.pi * (1 - 1e-15))

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return self._shifted(np.pi * pt.tanh(value / 2), 1, inputs)

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return np.log(2 * np.pi) - pt.softplus(value) - pt.softplus(-value)


class PartialCorrelations(Transform):
    """Maps onto the upper triangles of correlation matrices.

    PyMC 5 maps onto the cube around them, which they fill less and less as the size grows.
    """

    name = "partial"
    ndim_supp = 1

    def __init__(self, n: int) -> None:
        self.n = n
        self.columns, self.rows = np.triu_indices(n, 1)

    def _lower(self, entries: Variable) -> Variable:
        empty = pt.zeros((*tuple(entries.shape)[:-1], self.n, self.n))
        return empty[..., self.rows, self.columns].set(entries)

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        lower = self._lower(value)
        factor = pt.linalg.cholesky(lower + lower.mT + np.eye(self.n))
        left = 1 - pt.cumsum(factor**2, axis=-1) + factor**2
        at = (..., self.rows, self.columns)
        return pt.arctanh(factor[at] / pt.sqrt(left[at]))

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        shrink = self._lower(_log_sech(value))
        left = pt.exp(pt.cumsum(shrink, axis=-1) - shrink)
        factor = (self._lower(pt.tanh(value)) + np.eye(self.n)) * left
        return (factor @ factor.mT)[..., self.rows, self.columns]

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return ((self.n - self.columns) * _log_sech(value)).sum(axis=-1)


class ScalesAndPartials(Transform):
    """Maps log standard deviations and partial correlations onto packed Cholesky factors.

    Under an LKJ prior these are independent. PyMC's own coordinates form a funnel.
    """

    name = "scales"
    ndim_supp = 1

    def __init__(self, n: int) -> None:
        self.n = n
        self.rows, self.columns = np.tril_indices(n)
        self.diagonal = self.rows == self.columns

    def _before(self, entries: Variable) -> Variable:
        """For each entry, the sum of those to its left in its row."""
        empty = pt.zeros((*tuple(entries.shape)[:-1], self.n, self.n + 1))
        sums = pt.cumsum(empty[..., self.rows, self.columns + 1].set(entries), axis=-1)
        return sums[..., self.rows, self.columns]

    def _row_ends(self, entries: Variable) -> Variable:
        return entries[..., np.flatnonzero(self.diagonal)[self.rows]]

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        through = self._before(value**2) + value**2
        variance = self._row_ends(through)
        partial = pt.arcsinh(value / pt.sqrt(variance - through + self.diagonal))
        return pt.switch(self.diagonal, pt.log(variance) / 2, partial)

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        left = pt.exp(self._row_ends(value) + self._before(_log_sech(value)))
        return left * pt.switch(self.diagonal, 1.0, pt.tanh(value))

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        scales = (self.rows + 1) * self.diagonal * value
        return (scales + (self.rows - self.columns) * _log_sech(value)).sum(axis=-1)


def _log_sech(x: Variable) -> Variable:
    return np.log(2) + x - pt.softplus(2 * x)


def repair_transforms(name: str, model: PrivateModel) -> list[str]:
    """Change the transforms that need it. Returns a note for each change of meaning."""
    notes = []
    for rv in model.free_RVs:
        parts = links(model.rvs_to_transforms[rv])
        kinds = [type(part).__name__ for part in parts]
        if any(isinstance(part, CircularTransform) for part in parts):
            turn = OneTurn(centred=len(parts) == 1 and isinstance(rv.owner.op, pm.VonMises))
            parts = [turn if isinstance(part, CircularTransform) else part for part in parts]
            model.set_transform(rv, chained(parts))
            notes.append(
                f"The angle '{rv.name}' in model '{name}' is integrated over one turn, since its "
                f"prior has the same mass again on every other. {NO_ACTION}"
            )
        elif _is_in_a_cube(rv, kinds):
            n = int(evaluate([rv.owner.inputs[-2]])[0].item())
            model.set_transform(rv, PartialCorrelations(n))
        elif op_name(rv) == "_LKJCholeskyCovRV" and kinds == ["CholeskyCovPacked"]:
            n = int(evaluate([rv.owner.inputs[-3]])[0].item())
            model.set_transform(rv, ScalesAndPartials(n))
    return notes


def _is_in_a_cube(rv: Variable, kinds: list[str]) -> bool:
    triangle = op_name(rv) == "LKJCorrRV" and rv.owner.op.ndim_supp == 1
    return triangle and kinds in ([], ["MultivariateIntervalTransform"])
