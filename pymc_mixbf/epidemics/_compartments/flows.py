"""The ways in which people move between compartments, as the user writes them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pymc_mixbf._errors import ModelError
from pymc_mixbf.epidemics._checks import is_number


@dataclass(frozen=True, eq=False)
class Piecewise:
    first: Any
    changes: tuple[tuple[Any, Any], ...]


@dataclass(frozen=True, eq=False)
class Flow:
    source: str
    target: str

    def __post_init__(self) -> None:
        for name in (self.source, self.target):
            if not isinstance(name, str):
                raise ModelError(f"A compartment is named by text, such as 'S', not by {name!r}.")
        if self.source == self.target:
            raise ModelError(f"A flow from {self.source!r} to itself moves nobody.")


@dataclass(frozen=True, eq=False)
class Contact(Flow):
    by: Mapping[str, Any]
    rate: Any
    imported: Any


@dataclass(frozen=True, eq=False)
class Period(Flow):
    mean: Any
    stages: int


def contact(source: str, target: str, *, by: Any, rate: Any, imported: Any = 0) -> Contact:
    """Each person in `source` moves at `rate` times the number in `by`, plus `imported`.

    Parameters
    ----------
    source, target
        Names of compartments.
    by
        The infectious compartment, a list of them, or a mapping from them to relative weights.
    rate
        For one pair of people. It is not divided by the population.
    imported
        For each person in `source`, whoever is infectious.
    """
    names = [by] if isinstance(by, str) else by
    if (
        not isinstance(names, Mapping | list | tuple)
        or not all(isinstance(name, str) for name in names)
        or not 0 < len(names) == len(set(names))
    ):
        raise ModelError(
            "by= must name the infectious compartments once each, as 'I', ['I', 'A'] or "
            f"{{'I': 1, 'A': 0.5}}, not {by!r}."
        )
    weights = dict(names) if isinstance(names, Mapping) else dict.fromkeys(names, 1)
    return Contact(source, target, weights, rate, imported)


def period(source: str, target: str, *, mean: Any, stages: int = 1) -> Period:
    """Each person in `source` moves after an Erlang time. Periods from one source compete.

    Parameters
    ----------
    source, target
        Names of compartments.
    mean
        Of the whole time, were there no other way out of `source`.
    stages
        The shape: 1 is the exponential, and more stages make the time less variable.
    """
    if not is_number(stages) or stages < 1 or stages % 1:
        raise ModelError(
            f"stages must be a fixed whole number from 1, not {stages!r}. To learn it, compare "
            "one model for each number."
        )
    return Period(source, target, mean, int(stages))


def piecewise(first: Any, changes: Mapping[Any, Any]) -> Piecewise:
    """A rate, mean, weight or chance of reporting that changes at known times.

    Parameters
    ----------
    first
        The value until the first change.
    changes
        From each time to the value that holds from then on. If the data have dates, a time may be
        a date, and the change comes as that day begins.
    """
    if not isinstance(changes, Mapping):
        raise ModelError(
            f"piecewise takes a mapping from times to values, such as {{60: 0.5}}, not {changes!r}."
        )
    if any(isinstance(value, Piecewise) for value in (first, *changes.values())):
        raise ModelError("One piecewise cannot be inside another. List all the changes in one.")
    return Piecewise(first, tuple(changes.items()))
