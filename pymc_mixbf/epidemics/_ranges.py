"""Parameters that may be numbers or PyMC expressions, and the values that they may take."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pymc_mixbf._errors import ModelError

_LARGEST = float(np.finfo(float).max)


@dataclass(frozen=True)
class Range:
    least: float
    most: float
    wording: str
    whole: bool = False

    def checked(self, label: str, value: Any) -> float | Variable:
        """A number in the range, or a scalar expression, which is checked when it is run."""
        if isinstance(value, Constant):
            value = value.data
        if isinstance(value, pt.TensorVariable):
            if value.type.shape not in ((), (1,)):
                raise ModelError(f"{label} must be a scalar, but has {value.ndim} dimension(s).")
            if self.whole and not value.dtype.startswith(("int", "uint")):
                raise ModelError(f"{label} must be {self.wording}: give it a discrete prior.")
            return value[0] if value.ndim else value
        numeric = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
        if not numeric or not self.least <= value <= self.most or (self.whole and value % 1):
            raise ModelError(f"{label} must be {self.wording} or a PyMC expression, not {value!r}.")
        return float(value)


RATE = Range(0.0, _LARGEST, "a finite number from 0")
POSITIVE = Range(1e-300, np.inf, "a positive number")  # so that its inverse is finite
CHANCE = Range(0.0, 1.0, "a chance from 0 to 1")
PEOPLE = Range(0.0, 1e15, "a whole number from 0", whole=True)  # exact in floating point
TIME = Range(-_LARGEST, _LARGEST, "a finite number")
