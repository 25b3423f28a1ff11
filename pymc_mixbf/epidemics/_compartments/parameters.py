"""All the numbers and expressions of one model, as positions in one vector."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import BoolArray, FloatArray, IntArray
from pymc_mixbf.epidemics._clock import time_of
from pymc_mixbf.epidemics._compartments.flows import Piecewise
from pymc_mixbf.epidemics._ranges import TIME, Range

ZERO, ONE, INFINITY = range(3)  # the positions of those numbers


@dataclass(frozen=True, eq=False)
class Course:
    """The positions of the values that a parameter takes, and when it changes."""

    label: str
    first: int
    changes: tuple[tuple[Any, int], ...] = ()


@dataclass(frozen=True)
class Timeline:
    """A course on the axis of one outbreak. Both arrays hold positions."""

    times: IntArray
    values: IntArray  # one more than there are times

    def at(
        self, now: FloatArray, values: FloatArray, acting: FloatArray, side: Any = "right"
    ) -> IntArray:
        """The position of the value just after each time in `now`, or with "left" just before.

        `acting` is `values`, but with each time put off until its change takes effect.
        """
        if not self.times.size:
            return self.values.repeat(now.size)
        order = np.argsort(values[self.times], kind="stable")
        passed = acting[self.times[order]].searchsorted(now, side)
        return self.values[np.append(0, order + 1)][passed]


@dataclass(frozen=True)
class Vector:
    """Puts the values of the expressions in their places among the numbers."""

    values: FloatArray
    free: BoolArray
    least: FloatArray  # for each expression
    most: FloatArray
    whole: BoolArray

    def filled(self, theta: FloatArray) -> FloatArray | None:
        """None if a value is out of its range."""
        if not np.all((self.least <= theta) & (theta <= self.most)):
            return None
        values = self.values.copy()
        values[self.free] = theta
        return values


class Parameters:
    """Collects them. An expression that is used twice has one position."""

    def __init__(self) -> None:
        self._items: list[float | Variable] = [0.0, 1.0, np.inf]
        self._ranges: dict[Variable, list[Range]] = {}

    def position(self, label: str, value: Any, allowed: Range) -> int:
        item = allowed.checked(label, value)
        if isinstance(item, Variable):
            self._ranges.setdefault(item, []).append(allowed)
        if item not in self._items:
            self._items.append(item)
        return self._items.index(item)

    def course(self, label: str, value: Any, allowed: Range) -> Course:
        if not isinstance(value, Piecewise):
            return Course(label, self.position(label, value, allowed))
        first = self.position(label, value.first, allowed)
        later = ((when, self.position(label, x, allowed)) for when, x in value.changes)
        return Course(label, first, tuple(later))

    def time(
        self, label: str, when: Any, origin: pd.Timestamp | None, allowed: Range = TIME
    ) -> int:
        """Of a number, an expression, or a date on the axis of data that begin at `origin`."""
        try:
            when = when if isinstance(when, Variable) else time_of(when, origin)
        except ValueError as error:
            raise ModelError(f"In {label}: {error}") from None
        return self.position(f"a time in {label}", when, allowed)

    def timeline(self, course: Course, origin: pd.Timestamp | None) -> Timeline:
        times = [self.time(course.label, when, origin) for when, _ in course.changes]
        if len(set(times)) < len(times):
            raise ModelError(f"In {course.label}: two changes come at the same time.")
        values = [course.first, *(position for _, position in course.changes)]
        return Timeline(np.array(times, np.int64), np.array(values))

    def number(self, position: int) -> float | None:
        item = self._items[position]
        return None if isinstance(item, Variable) else item

    @property
    def expressions(self) -> list[Variable]:
        return list(self._ranges)

    def vector(self) -> Vector:
        uses = self._ranges.values()
        return Vector(
            np.array([np.nan if isinstance(x, Variable) else x for x in self._items]),
            np.array([isinstance(x, Variable) for x in self._items]),
            np.array([max(r.least for r in ranges) for ranges in uses]),
            np.array([min(r.most for r in ranges) for ranges in uses]),
            np.array([any(r.whole for r in ranges) for ranges in uses], bool),
        )
