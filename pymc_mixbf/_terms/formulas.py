"""What the terms of any formula have in common: their needs, and columns that look like factors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_MOST_LEVELS = 7  # as on a rating scale; more values are seldom codes
_ROWS_PER_LEVEL = 3  # with fewer, a measurement may well repeat by chance


def needs_of(terms: Mapping[str, tuple[Any, frozenset[str]]]) -> dict[str, tuple[str, ...]]:
    """From each term's place, such as its grouping factor, and the columns that it multiplies.

    An interaction needs its lower terms in the same place. So ``x|id`` needs ``1|id``, and not
    ``x``: people may differ in an effect that is zero on average.
    """
    return {
        name: tuple(lower for lower, (p, c) in terms.items() if p == place and c < columns)
        for name, (place, columns) in terms.items()
    }


def factor_notes(name: str, column: Any, fewest: int) -> list[str]:
    """For a numeric column that has a few values, and at least `fewest`, unless it is a dummy."""
    levels = np.unique(column)
    is_few = fewest <= len(levels) <= min(_MOST_LEVELS, len(column) / _ROWS_PER_LEVEL)
    if not is_few or levels.tolist() == [0, 1]:
        return []
    return [
        f"The column {name!r} is numeric, so it is a covariate with one slope, but it has only the "
        f"values {', '.join(f'{level:g}' for level in levels)}. If it is a factor, write C({name}) "
        "or make it categorical."
    ]
