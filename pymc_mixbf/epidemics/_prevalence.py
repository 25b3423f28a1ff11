"""The data of surveys: how many people were in some state at given times."""

from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._clock import as_axis, as_counts, place_surveys
from pymc_mixbf.epidemics._read import Request, Table, read_cases
from pymc_mixbf.epidemics._tabular import Tabular


class Prevalence(Tabular):
    """Numbers found in a compartment, such as those ill in bed. One person may be in several.

    Parameters
    ----------
    times
        One number or date for each survey, in any order. Dates become days since `origin`, and one
        with no time of day stands for the close of that day.
    values
        Whole numbers, with NaN for a survey that was not made.
    origin
        What becomes time 0. By default 0 itself, or the midnight that begins the first date.
    """

    def __init__(self, times: Any, values: Any, *, origin: Any = None) -> None:
        axis, found = as_axis(times), as_counts(values)
        if len(axis) != found.size:
            raise ValueError(f"There are {len(axis)} times and {found.size} values.")
        placed, self._origin, self._whole_days = place_surveys(axis, origin)
        order = np.argsort(placed, kind="stable")
        self._times, self._values = placed[order], found[order]
        if (repeated := np.flatnonzero(np.diff(self._times) == 0)).size:
            raise ValueError(
                f"Two surveys are at one time, {axis[order[repeated[0]]]}. Keep one, or add up "
                "those that count different people."
            )
        self._times.flags.writeable = self._values.flags.writeable = False
        self._notes: tuple[str, ...] = ()
        self._remarks = ()

    @classmethod
    def from_csv(cls, path: Any, **options: Any) -> Self:
        """Read a table of times and the numbers found, by the rules of `Events.from_csv`.

        It takes the same arguments, except `end` and `width`. `count` names the numbers found.
        """
        return cls._from_text(path, **options)

    @classmethod
    def _from_table(cls, table: Table, request: Request, *, origin: Any = None) -> Self:
        if request.count is False or request.cumulative or request.corrections:
            raise ValueError("count=False, cumulative= and corrections= are for Events.")
        cases = read_cases(table, request, origin=origin, surveys=True)
        _, rows, order = np.unique(cases.axis, return_index=True, return_inverse=True)
        surveys = cls(cases.axis[rows], np.bincount(order, cases.counts), origin=origin)
        surveys._notes = tuple(cases.report.notes)
        surveys._remarks = (*cases.report.doubts, f"Read {len(surveys)} surveys: {cases.source}.")
        return surveys

    @property
    def times(self) -> FloatArray:
        """The sorted times."""
        return self._times

    @property
    def values(self) -> IntArray | FloatArray:
        """The number found at each."""
        return self._values

    @property
    def origin(self) -> pd.Timestamp | None:
        """The date of time 0, if the surveys were given as dates."""
        return self._origin

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed in reading the surveys. A comparison repeats these."""
        return (*self._notes, *self._remarks)

    def __len__(self) -> int:
        return self._times.size

    def _key(self) -> tuple[Any, ...]:
        values = np.nan_to_num(self._values, nan=-1)
        return tuple(self._times.tolist()), tuple(values.tolist()), self._origin

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, Prevalence) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        listed = " ".join(np.array2string(self._values, separator=", ", threshold=40).split())
        since = "" if self.origin is None else f", in days from {self.origin.date()}"
        span = f"from {self._times[0]:g} to {self._times[-1]:g}{since}"
        head = f"<Prevalence: {len(self)} surveys {span}; values {listed}>"
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])
