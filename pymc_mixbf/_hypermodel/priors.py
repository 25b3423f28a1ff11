"""Draw the hypermodel's variables from their priors, in unconstrained space and in batches."""

from collections.abc import Iterable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform, SimplexTransform
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_mixbf._backend import BatchFunction
from pymc_mixbf._backend.graphs import substitute
from pymc_mixbf._errors import ModelError
from pymc_mixbf._hypermodel.assembly import Point, assembly_of, starting_point
from pymc_mixbf._hypermodel.graphs import unconstrain
from pymc_mixbf._records import BoolArray

_PROBES = 2048
_FEWEST_INSIDE = 4  # of the probes; below this, rejection is too slow
_ROUNDS = 50_000
_REMEDY = 'Use sampler="nuts", or the default, align=True.'


class PriorBlock:
    """Variables that are idle together, with their prior given the `parents` outside the block."""

    def __init__(self, model: pm.Model, variables: Sequence[TensorVariable]) -> None:
        assembly = assembly_of(model)
        self.owners = assembly.owners(variables[0])
        self.names = [model.rvs_to_values[rv].name for rv in variables]
        listed = ", ".join(repr(rv.name) for rv in variables)
        self._label = f"{listed} in model {assembly.labels[min(self.owners)]!r}"

        draws = [assembly.missing[rv].draw if rv in assembly.missing else rv for rv in variables]
        outputs = [_value(model, rv, draw) for rv, draw in zip(variables, draws, strict=True)]
        outside = [rv for rv in _parents(model, outputs) if rv not in variables]
        given = dict(zip(outside, model.replace_rvs_by_values(outside), strict=True))
        outputs = substitute(outputs, given)
        used = set(ancestors(outputs))
        inputs = [value for value in model.value_vars if value in used]
        self.parents = [value.name for value in inputs]
        self._example = starting_point(model, 0, np.random.default_rng(0))
        self.size = max(1, sum(self._example[name].size for name in self.names))
        try:
            self._draw = BatchFunction(inputs, outputs, [self._example[x] for x in self.parents])
        except NotImplementedError as error:
            raise ModelError(
                f"PyMC cannot draw from the prior of {self._label}. {_REMEDY}"
            ) from error

    def inside(self, rng: np.random.Generator) -> BoolArray:
        """Which of many draws fall in the support that the transforms leave."""
        parents = [np.repeat(self._example[name][None], _PROBES, axis=0) for name in self.parents]
        return _inside(self._draw(*parents, rng=rng, size=_PROBES))

    def check(self, rng: np.random.Generator) -> None:
        if self.inside(rng).sum() < _FEWEST_INSIDE:
            raise ModelError(
                f"Draws from the prior of {self._label} hardly ever satisfy the transform, so "
                f"they cannot be made directly. {_REMEDY}"
            )

    def draw(self, given: Point, size: int, rng: np.random.Generator) -> Point:
        """`size` draws, one for each row of the parents in `given`.

        A transform such as `ordered` cuts the support; draws outside it are made again.
        """
        parents = [given[name] for name in self.parents]
        values = self._draw(*parents, rng=rng, size=size)
        rows = np.flatnonzero(~_inside(values))
        for _ in range(_ROUNDS):
            if not rows.size:
                return dict(zip(self.names, values, strict=True))
            again = self._draw(*(x[rows] for x in parents), rng=rng, size=rows.size)
            for value, new in zip(values, again, strict=True):
                value[rows] = new
            rows = rows[~_inside(again)]
        raise ModelError(f"Draws from the prior of {self._label} are not numbers. {_REMEDY}")


def prior_blocks(model: pm.Model, variables: Iterable[TensorVariable]) -> list[PriorBlock]:
    """Checked blocks of the variables, each after those that it depends on."""
    assembly = assembly_of(model)
    groups: list[list[TensorVariable]] = []
    for rv in variables:
        parents = _parents(model, rv.owner.inputs)
        earliest = max((i for i, g in enumerate(groups) if set(g) & set(parents)), default=0)
        for group in groups[earliest:]:
            alone = rv in assembly.missing or group[0] in assembly.missing
            if not alone and assembly.owners(group[0]) == assembly.owners(rv):
                group.append(rv)
                break
        else:
            groups.append([rv])
    blocks = [PriorBlock(model, group) for group in groups]
    for block in blocks:
        block.check(np.random.default_rng(0))
    return blocks


def check_missing_priors(model: pm.Model, rng: np.random.Generator) -> None:
    """Mass outside the bounds of the missing data would be lost to the models without them."""
    assembly = assembly_of(model)
    for y in assembly.missing:
        if model.rvs_to_transforms[y] is None or len(assembly.owners(y)) == len(assembly.parts):
            continue
        if not PriorBlock(model, [y]).inside(rng).all():
            raise ModelError(
                f"The missing-data prior of {y.name!r} in model "
                f"{assembly.labels[min(assembly.owners(y))]!r} has mass outside the bounds of "
                "those data. Truncate it to them, or pass prior=None to have one learned."
            )


def _parents(model: pm.Model, graphs: Sequence[TensorVariable]) -> list[TensorVariable]:
    found = set(ancestors(graphs))
    return [rv for rv in model.free_RVs if rv in found]


def _value(model: pm.Model, rv: TensorVariable, draw: TensorVariable) -> TensorVariable:
    """NaN outside the support. A draw that has rounded onto its edge is moved just inside.

    Drawing those again would be wrong: half of Gamma(0.001, 0.001) rounds to zero.
    """
    transform = model.rvs_to_transforms[rv]
    if transform is None:
        return draw
    if isinstance(transform, SimplexTransform):
        draw = pt.switch(pt.eq(draw, 0), 1e-300, draw)
    value = unconstrain(model, rv, draw)
    edge = 690.0 if isinstance(transform, LogTransform) else 36.0
    return pt.switch(pt.isinf(value), pt.sign(value) * edge, value)


def _inside(values: Sequence[np.ndarray]) -> BoolArray:
    return ~np.any([np.isnan(x).reshape(len(x), -1).any(axis=1) for x in values], axis=0)
