"""The ways in which people move between compartments, as the user writes them."""

from collections.abc import Mapping, Sequence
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
    source: str | None  # None is the world outside the population
    target: str | None

    def __post_init__(self) -> None:
        for name in self.compartments:
            if not isinstance(name, str):
                raise ModelError(f"A compartment is named by text, such as 'S', not by {name!r}.")
        if self.source == self.target:
            raise ModelError(f"A flow from {self.source!r} to itself moves nobody.")

    @property
    def compartments(self) -> tuple[Any, ...]:
        return (self.source,) if self.target is None else (self.source, self.target)


@dataclass(frozen=True, eq=False)
class Contact(Flow):
    by: Mapping[str, Any]
    rate: Any
    imported: Any


@dataclass(frozen=True, eq=False)
class Birth(Contact):
    @property
    def compartments(self) -> tuple[Any, ...]:
        return (self.target,)


@dataclass(frozen=True, eq=False)
class Period(Flow):
    mean: Any
    stages: int


def contact(source: str, target: str | None, *, by: Any, rate: Any, imported: Any = 0) -> Contact:
    """Each person in `source` moves at `rate` times the number in `by`, plus `imported`.

    Parameters
    ----------
    source, target
        Names of compartments. A `target` of ``None`` leaves the population.
    by
        The infectious compartment, a list of them, or a mapping from them to relative weights.
    rate
        For one pair of people. It is not divided by the population.
    imported
        For each person in `source`, whoever is infectious.
    """
    return Contact(source, target, _weights(by), rate, imported)


def birth(target: str, *, by: Any, rate: Any, imported: Any = 0) -> Birth:
    """New members enter `target` at `rate` times the number in `by`, plus `imported`.

    Parameters
    ----------
    target
        The name of a compartment.
    by
        The parents' compartment, a list of them, or a mapping from them to relative weights.
    rate
        For each parent.
    imported
        In all, however many parents there are.
    """
    return Birth(None, target, _weights(by), rate, imported)


def _weights(by: Any) -> dict[str, Any]:
    names = [by] if isinstance(by, str) else by
    if (
        not isinstance(names, Mapping | list | tuple)
        or not all(isinstance(name, str) for name in names)
        or not 0 < len(names) == len(set(names))
    ):
        raise ModelError(
            "by= must name compartments once each, as 'I', ['I', 'A'] or "
            f"{{'I': 1, 'A': 0.5}}, not {by!r}."
        )
    return dict(names) if isinstance(names, Mapping) else dict.fromkeys(names, 1)


def period(source: str, target: str | None, *, mean: Any, stages: int = 1) -> Period:
    """Each person in `source` moves after an Erlang time. Periods from one source compete.

    Parameters
    ----------
    source, target
        Names of compartments. A `target` of ``None`` leaves the population.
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


def piecewise(first: Any, changes: Mapping[Any, Any] | Sequence[tuple[Any, Any]]) -> Piecewise:
    """A rate, mean, weight, reporting or dispersion that changes at known or unknown times.

    Parameters
    ----------
    first
        The value until the first change.
    changes
        Pairs of a time and the value that holds from then on, or a mapping from one to the other.
        A time may be a number or a PyMC expression. If the data have dates, it may be a date, and
        the change comes as that day begins. Changes take effect in the order of their times.
    """
    pairs = list(changes.items()) if isinstance(changes, Mapping) else changes
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        raise ModelError(
            "piecewise takes pairs of a time and a value, such as [(60, 0.5)], or a mapping, such "
            f"as {{60: 0.5}}, not {changes!r}."
        )
    if any(isinstance(value, Piecewise) for value in (first, *(value for _, value in pairs))):
        raise ModelError("One piecewise cannot be inside another. List all the changes in one.")
    return Piecewise(first, tuple((when, value) for when, value in pairs))
