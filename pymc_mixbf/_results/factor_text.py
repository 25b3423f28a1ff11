"""A Bayes factor as text that is ordered by its value, even beyond the range of floats."""

import math
import operator
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from numbers import Rational, Real
from typing import Any


def _ordering(relation: Callable[[Any, Any], bool]) -> Callable[["FactorText", Any], bool]:
    def compare(self: "FactorText", other: Any) -> Any:
        if isinstance(other, FactorText):
            return relation(self._rank, other._rank)
        log = self._log if str.__eq__(self, other) is True else _log_of(other)
        return NotImplemented if log is None else relation(self._log, log)

    return compare


class FactorText(str):
    """It equals the same text, and the number that it was rounded from.

    An unknown factor is neither above nor below any number, and sorts below every known factor.
    """

    _log: float
    __array_priority__ = 1  # so that a NumPy number on the left leaves the comparison to this

    def __new__(cls, text: str, log: float = math.nan) -> "FactorText":
        self = super().__new__(cls, text)
        self._log = log
        return self

    @property
    def _rank(self) -> tuple[float, ...]:
        return () if math.isnan(self._log) else (self._log,)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):
            return str.__eq__(self, other)
        log = _log_of(other)
        return NotImplemented if log is None else self._log == log

    def __ne__(self, other: object) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else not equal

    __hash__ = str.__hash__
    __lt__, __le__ = _ordering(operator.lt), _ordering(operator.le)
    __gt__, __ge__ = _ordering(operator.gt), _ordering(operator.ge)


def _log_of(number: Any) -> Any:
    """The logarithm of a number or of its text, or None if it is neither."""
    if isinstance(number, str):
        try:
            number = Decimal(number)
        except InvalidOperation:
            return None
    if not isinstance(number, Real | Decimal):
        return None
    if number != number:
        return math.nan
    if number <= 0:  # no factor is below these
        return -math.inf
    if isinstance(number, Rational):
        return math.log(number.numerator) - math.log(number.denominator)
    return float(number.ln()) if isinstance(number, Decimal) else math.log(number)
