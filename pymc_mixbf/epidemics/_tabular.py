"""The three ways in for a table, which `Events` and `Prevalence` share."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any, Self

from pymc_mixbf.epidemics._read import Request, Table, frame_table, sheet_table, text_table


class Tabular(ABC):
    # A slot, which `vars` does not show: a study knows its data by `vars`, and remarks on how a
    # file was read must not make the same data look new.
    __slots__ = ("_remarks",)
    _remarks: tuple[str, ...]

    @classmethod
    def from_frame(cls, frame: Any, **options: Any) -> Self:
        """Read a pandas DataFrame, by the rules and with the arguments of `from_csv`.

        A named or dated index counts as a column. In messages, the first row is line 2.
        """
        request, rest = _split(options)
        return cls._from_table(frame_table(frame, request), request, **rest)._warned(3)

    @classmethod
    def from_excel(cls, path: Any, *, sheet: str | int | None = None, **options: Any) -> Self:
        """Read a sheet of an .xlsx file, by the rules and with the arguments of `from_csv`.

        `sheet` is a name or a position from 0, and is needed if several have cells.
        """
        request, rest = _split(options)
        return cls._from_table(sheet_table(path, sheet, request), request, **rest)._warned(3)

    @classmethod
    def _from_text(
        cls, path: Any, delimiter: str | None = None, encoding: str | None = None, **options: Any
    ) -> Self:
        request, rest = _split(options)
        table = text_table(path, request, delimiter, encoding)
        return cls._from_table(table, request, **rest)._warned(4)

    @classmethod
    @abstractmethod
    def _from_table(cls, table: Table, request: Request, *, origin: Any = None) -> Self:
        """Sets `_remarks` to the doubts, and last of all to what was read from where."""

    def _warned(self, stacklevel: int) -> Self:
        for doubt in self._remarks[:-1]:
            warnings.warn(doubt, UserWarning, stacklevel=stacklevel)
        return self


def _split(options: dict[str, Any]) -> tuple[Request, dict[str, Any]]:
    """What the cells mean, and the rest: how they are placed in time."""
    own = {field.name for field in fields(Request)}
    rest = {key: value for key, value in options.items() if key not in own}
    return Request(**{key: options[key] for key in options if key in own}), rest
