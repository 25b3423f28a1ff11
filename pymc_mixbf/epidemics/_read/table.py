"""A table of texts, and what its columns look like."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf.epidemics._read import names as vocabulary
from pymc_mixbf.epidemics._read import values
from pymc_mixbf.epidemics._read.request import shown
from pymc_mixbf.epidemics._read.text import Row
from pymc_mixbf.epidemics._read.values import Cells, looks_dated, looks_numeric, plain, readings

_SAMPLE = 200  # cells of a column that show its type; all are read in the end
_COLUMNS_SHOWN = 30  # in a message; most agencies' tables have fewer


@dataclass(frozen=True)
class Table:
    names: tuple[str, ...]  # empty strings if there is no header
    rows: tuple[Row, ...]
    total: Row | None  # a last row that adds up the others
    notes: tuple[str, ...]
    date_format: str | None
    decimal: str | None
    delimiter: str
    gaps: Sequence[int]  # the empty lines among the rows
    epoch: str = "1899-12-30"  # day 0 of a spreadsheet's day numbers
    _coded: dict[int, tuple[IntArray, list[str]]] = field(default_factory=dict, init=False)

    @property
    def columns(self) -> range:
        return range(len(self.names))

    def keeping(self, rows: Iterable[Row]) -> "Table":
        return replace(self, rows=tuple(rows))

    def cells(self, column: int) -> Cells:
        return [(row.line, row.cell(column)) for row in self.rows]

    def label(self, column: int) -> str:
        return repr(self.names[column]) if self.names[column] else str(column)

    def labels(self, columns: Iterable[int]) -> str:
        return shown([self.label(k) for k in columns], _COLUMNS_SHOWN)

    def coded(self, column: int) -> tuple[IntArray, list[str]]:
        """Each row's place among the column's distinct texts, and those texts."""
        if column not in self._coded:
            places: dict[str, int] = {}
            codes = [places.setdefault(row.cell(column), len(places)) for row in self.rows]
            self._coded[column] = np.array(codes, np.int64), list(places)
        return self._coded[column]

    def levels(self, column: int) -> list[str]:
        return self.coded(column)[1]

    def groups(self, columns: Iterable[int]) -> IntArray:
        """Numbers from 0, the same for rows that agree in all these columns."""
        groups = np.zeros(len(self.rows), np.int64)
        for codes, levels in map(self.coded, columns):
            groups = pd.factorize(groups * len(levels) + codes)[0]
        return groups

    def numbers(self, column: int) -> FloatArray:
        """For a look at the column: NaN where a cell is no number, and never an error."""
        codes, levels = self.coded(column)
        cells = [(k, text) for k, text in enumerate(levels) if looks_numeric(text)]
        found = np.full(len(levels), np.nan)
        with suppress(ValueError):
            found[[k for k, _ in cells]] = values.numbers(cells, self.decimal, whole=True)
        return np.where(np.isfinite(found), found, np.nan)[codes]

    def words(self, column: int) -> frozenset[str]:
        return vocabulary.words(self.names[column])

    def find(self, argument: str, key: Any) -> int:
        """The column that the user named in `argument`."""
        if isinstance(key, str):
            found = [
                k for k in self.columns if plain(self.names[k]) == plain(" ".join(key.split()))
            ]
        else:
            found = [k for k in self.columns if k == key and not isinstance(key, bool)]
        if len(found) != 1:
            raise ValueError(
                f"{argument}={key!r} matches {len(found) or 'none'} of the columns, which are "
                f"{self.labels(self.columns)}. Pass one name, or a position from 0."
            )
        return found[0]

    def counts(self, column: int) -> bool:
        """Whether its name says that it counts something."""
        return vocabulary.counts_something(self.names[column])

    def is_label(self, column: int) -> bool:
        unnamed = self.names[column] in ("", "#") and any(self.names)
        return unnamed or vocabulary.is_label(self.names[column])

    def identifiers(self) -> list[int]:
        """The columns whose names say that they tell people apart."""
        own = vocabulary.IDENTIFIER - {"row", "index"} | {"number", "nr"}
        spelled = enumerate(map(vocabulary.spelled, self.names))
        return [k for k, found in spelled if found & vocabulary.IDENTIFIER and found <= own]

    def is_dated(self, column: int) -> bool:
        return _mostly([looks_dated(text, self.date_format) for text in self._sample(column)])

    def is_numeric(self, column: int) -> bool:
        numeric = _mostly([looks_numeric(text) for text in self._sample(column)])
        return numeric and not self.is_dated(column)

    def is_distinct(self, column: int) -> bool:
        return len(self.levels(column)) == len(self.rows)

    def is_evenly_spaced(self, column: int) -> bool:
        """Whether the distinct times are, by some reading of their dates."""
        found = [readings(text) for text in set(self._sample(column))]
        for way in (0, -1) if all(found) else ():
            if len({type(each[way]) for each in found}) == 1:
                times = pd.Index([each[way] for each in found]).sort_values()
                if np.unique(times[1:] - times[:-1]).size == 1:
                    return True
        return False

    def flags(self, column: int) -> list[bool] | None:
        """The column as true and false, if that is all it has."""
        texts = [row.cell(column).casefold() for row in self.rows]
        if not set(texts) <= vocabulary.TRUE | vocabulary.FALSE:
            return None
        return [text in vocabulary.TRUE for text in texts]

    def _sample(self, column: int) -> list[str]:
        texts = (row.cell(column) for row in self.rows)
        filled = (text for text in texts if text and text.casefold() not in vocabulary.MISSING)
        return [text for text, _ in zip(filled, range(_SAMPLE), strict=False)]


def _mostly(flags: list[bool]) -> bool:
    return 2 * sum(flags) >= len(flags) > 0
