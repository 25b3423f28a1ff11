"""The values that a graph takes at an example point, and the steps between them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

CALL_SECONDS = 6e-6  # nominal, of one NumPy call


class VariableShape(Exception):
    """The shape of an array depends on the point, so the graph has no batched form."""


@dataclass(frozen=True, eq=False)
class Traced:
    """One value in a graph. It is `fixed` if it is the same at every point."""

    value: Any
    fixed: bool

    @property
    def is_array(self) -> bool:
        return isinstance(self.value, np.ndarray | np.generic)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def example(self) -> Any:
        """The value as a batch of one."""
        return np.asarray(self.value)[None] if self.is_array else self.value


@dataclass(frozen=True)
class Step:
    kernel: Callable[..., Any]
    inputs: list[Traced]
    outputs: list[Traced]
    nanoseconds: float  # for each point
    compiled: float  # the same, if the graph were compiled
    overhead: float = CALL_SECONDS  # for each call
    op: Any = None  # PyTensor's, unless it is a loop or is random


def full_batch(x: Any, size: int) -> Any:
    """Repeat a batch of one `size` times, without copying."""
    return x if len(x) == size else np.broadcast_to(x, (size, *x.shape[1:]))
