"""What the user has said about a table, and what the reader has to say in return."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Key = str | int  # a column's name or position


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `Events.from_csv` that say what the cells mean."""

    time: Key | Sequence[Key] | bool | None = None
    count: Key | Sequence[Key] | bool | None = None
    where: Mapping[Key, Any] | None = None
    cumulative: bool | None = None
    corrections: bool = False
    missing: str | None = None
    na_values: Any = None
    watched: Key | bool | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in (
            ("decimal", (".", ",")),
            ("missing", ("drop", "zero", "unwatched")),
            ("cumulative", (True, False)),
            ("corrections", (True, False)),
        ):
            if (value := getattr(self, name)) not in (None, *allowed):
                raise ValueError(
                    f"{name} must be {' or '.join(map(repr, allowed))}, not {value!r}."
                )
        if not isinstance(self.where, Mapping | None):
            raise ValueError(
                "where must map columns to the values to keep, such as {'status': 'confirmed'}, "
                f"not {self.where!r}."
            )


@dataclass
class Report:
    # What was skipped or assumed. A study's folder knows its data by these too, so a released
    # note keeps its wording.
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # what may have changed the cases


def listed(value: Any) -> list[Any]:
    """One value or several, as a list."""
    return list(value) if isinstance(value, set | frozenset) or np.ndim(value) else [value]


def shown(items: Sequence[Any], most: int) -> str:
    return ", ".join(map(str, items[:most])) + (", ..." if items[most:] else "")


def quoted(texts: Sequence[str]) -> str:
    return shown([repr(text) for text in texts], 6)


def lines(numbers: Sequence[int]) -> str:
    return f"line{'s' if numbers[1:] else ''} {shown(numbers, 10)}"
