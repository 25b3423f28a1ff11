"""Give a variable that a potential puts in order coordinates in which it is always in order."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable

from pymc_mixbf._declare.mass.walls import Interior
from pymc_mixbf._declare.private import PrivateModel, private_copy
from pymc_mixbf._declare.probe import Probe


def without_walls(
    probe: Probe, interiors: Mapping[str, Interior], shared: Sequence[str]
) -> PrivateModel:
    """A model of the same evidence, whose posterior has no edges there."""
    names = [name for name in interiors if name not in shared]
    if not names or probe.model.is_edited:  # edits are in terms of the present coordinates
        return probe.model
    model = private_copy(probe.model)
    for name in names:
        rv = model[name]
        shape = probe.start[model.rvs_to_values[rv]].shape
        model.set_transform(rv, Gaps(model.rvs_to_transforms[rv], interiors[name], shape))
    return Probe(probe.name, model).model  # which moves a start that is on a wall


class Gaps(Transform):
    """The logarithms of the distances from the walls, beneath the variable's own transform."""

    name = "gaps"

    def __init__(self, own: Transform | None, interior: Interior, shape: tuple[int, ...]) -> None:
        self.own, self.interior, self.shape = own, interior, shape
        self.walls, self.ndim_supp = len(interior.offsets), len(shape)

    def _beneath(self, value: Variable) -> Variable:
        flat, interior = value.ravel(), self.interior
        distances = interior.scales * pt.exp(flat[: self.walls])
        heights = pt.concatenate([interior.offsets + distances, flat[self.walls :]])
        return pt.dot(np.linalg.inv(interior.normals), heights).reshape(self.shape)

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        free = self.own.forward(value, *inputs) if self.own else value
        heights, interior = pt.dot(self.interior.normals, pt.as_tensor(free).ravel()), self.interior
        gaps = pt.log((heights[: self.walls] - interior.offsets) / interior.scales)
        return pt.concatenate([gaps, heights[self.walls :]]).reshape(self.shape)

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        free = self._beneath(value)
        return self.own.backward(free, *inputs) if self.own else free

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        constant = np.log(self.interior.scales).sum() - np.linalg.slogdet(self.interior.normals)[1]
        own = self.own.log_jac_det(self._beneath(value), *inputs).sum() if self.own else 0.0
        return own + constant + value.ravel()[: self.walls].sum()
