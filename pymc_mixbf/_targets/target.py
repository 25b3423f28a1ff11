"""What a proposal is fitted to."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_mixbf._backend.density import Density
from pymc_mixbf._compat import cached_property
from pymc_mixbf._records import BoolArray, FloatArray, IntArray

FRUGAL_DIMENSIONS = 20  # up to which a black box is fitted by quadratics, and not by differences


@dataclass(frozen=True)
class Variable:
    """One of the model's variables, as consecutive coordinates."""

    name: str
    shape: tuple[int, ...]  # in unconstrained space
    discrete: bool
    transform: str | None  # PyMC's name for it

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


class Target(ABC):
    """An unnormalised log density on rows of points, which is never NaN or +inf."""

    variables: tuple[Variable, ...]
    density: Density  # of the whole model, from which this one is derived
    remark = ""  # how it was derived, for the diagnostics table
    call_cost = 0.0  # nominal seconds for each run of points that share their outer coordinates
    smooth = True  # whether Newton's method can be used on it
    has_plateau = False  # whether the likelihood has steps, so that no gradient leads to its top

    @abstractmethod
    def logp(self, x: FloatArray) -> FloatArray: ...

    @abstractmethod
    def logp_and_gradient(self, x: FloatArray) -> tuple[FloatArray, FloatArray]: ...

    @abstractmethod
    def complete(self, x: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Points of the whole model, with anything that was summed out drawn given `x`."""

    def locate(self, points: FloatArray, rng: np.random.Generator) -> FloatArray:
        """The reverse of `complete`: draws of this target from draws of the whole model."""
        return points

    def terms(self, x: FloatArray) -> FloatArray:
        """Columns that add up to `logp`. The more there are, the more structure can be found."""
        return self.logp(x)[:, None]

    def given(self, outer: IntArray) -> "Target":
        """The same density, for runs of points that share the `outer` coordinates.

        Its gradient need be right only in the other coordinates.
        """
        return self

    def gradient_address(self) -> int | None:
        """For `call_graph`: code that gives ``[logp, *gradient]`` at one point, if there is any."""
        return None

    def logp_graph(self, x: Any) -> Any:
        """The log density of one symbolic point."""
        return _Evaluate(self)(x)[0]

    @property
    def cost(self) -> float:
        """Nominal seconds for a point."""
        return self.density.cost

    @property
    def gradient_cost(self) -> float:
        return self.density.gradient_cost

    def plan(self, calls: float, points: float, gradient: bool) -> None:
        """Announce work to come, so that it is compiled if that pays."""
        self.density.plan(calls, points, gradient)

    @property
    def has_gradient(self) -> bool:
        """Whether Newton's method can be used on it, at a fair price."""
        density = self.density
        costly = density.noisy or (density.black_box and self.dimension <= FRUGAL_DIMENSIONS)
        return self.smooth and not self.discrete.any() and not costly

    @cached_property
    def variable_of(self) -> IntArray:
        """For each coordinate, the position of its variable."""
        return np.repeat(np.arange(len(self.variables)), [v.size for v in self.variables])

    @cached_property
    def variable_sizes(self) -> IntArray:
        """For each coordinate, the size of its variable."""
        return np.bincount(self.variable_of)[self.variable_of]

    @cached_property
    def dimension(self) -> int:
        return len(self.variable_of)

    @cached_property
    def discrete(self) -> BoolArray:
        return np.array([v.discrete for v in self.variables], bool)[self.variable_of]

    @cached_property
    def constrained(self) -> BoolArray:
        """The coordinates that PyMC has transformed, such as log scales."""
        return np.array([v.transform is not None for v in self.variables], bool)[self.variable_of]


class Derived(Target):
    """A target with the same integral and variables as another."""

    def __init__(self, base: Target) -> None:
        self.base, self.variables, self.density = base, base.variables, base.density
        self.remark, self.smooth, self.has_plateau = base.remark, base.smooth, base.has_plateau

    @property
    def cost(self) -> float:
        return self.base.cost

    @property
    def gradient_cost(self) -> float:
        return self.base.gradient_cost

    def plan(self, calls: float, points: float, gradient: bool) -> None:
        self.base.plan(calls, points, gradient)


class _Evaluate(Op):
    """A target with its gradient, for one that has no graph of its own."""

    def __init__(self, target: Target) -> None:
        self._target, self.nominal_seconds = target, target.gradient_cost

    def make_node(self, x: Any) -> Apply:
        return Apply(self, [x], [pt.dscalar(), pt.dvector(shape=(self._target.dimension,))])

    def perform_batch(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        with np.errstate(all="ignore"):
            return self._target.logp_and_gradient(x)

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        for cell, value in zip(outputs, self.perform_batch(inputs[0][None]), strict=True):
            cell[0] = np.array(value[0])

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:
        return [gradients[0] * outputs[1]]

    if not hasattr(Op, "pullback"):
        L_op = pullback
