"""The results of many comparisons."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymc_mixbf._results.contrasts import Figure
from pymc_mixbf._results.display import Report
from pymc_mixbf._results.names import position
from pymc_mixbf._results.rounding import error_text, log_text
from pymc_mixbf._study.files import Result
from pymc_mixbf._terms.result import TermComparison

_MOST_SHOWN = 20


@dataclass(frozen=True)
class Entry:
    """One comparison of a study."""

    label: Hashable
    seed: int
    end: Result | str  # the result, or what went wrong

    @property
    def result(self) -> Result | None:
        return None if isinstance(self.end, str) else self.end

    @property
    def error(self) -> str:
        return self.end if isinstance(self.end, str) else ""


class Study:
    """One comparison for each data set. Made by `compare_many`."""

    _axis = "dataset"

    def __init__(self, entries: Sequence[Entry], by_label: bool) -> None:
        self._entries, self._by_label = list(entries), by_label

    @property
    def results(self) -> Any:
        """Each `Comparison`, or None where it failed.

        A dict by label or by value, or a list if the data sets were one.
        """
        results = {entry.label: entry.result for entry in self._entries}
        return results if self._by_label else list(results.values())

    @property
    def errors(self) -> dict[Hashable, str]:
        """Why each failed comparison failed, by its label or position."""
        return {entry.label: entry.error for entry in self._entries if entry.result is None}

    def summary(self, a: Any = None, b: Any = None) -> pd.DataFrame:
        """One row for each comparison.

        best
            The model with the most evidence.
        log_bf, mcse
            The log Bayes factor of `a` over `b`, and its error. They default to the first two
            models, in the order given, or in comparisons of terms to the full and the smallest.
        P(name)
            The posterior probability of each model.
        reliable, error
            False if the comparison has warnings or failed; and why it failed.
        random_seed
            The seed with which `compare` repeats a row of `compare_many`.
        """
        return self._table(self._entries, *self._pair(a, b))

    def _table(self, entries: Sequence[Entry], a: str, b: str) -> pd.DataFrame:
        figures = ["log_bf", "mcse", *(f"P({name})" for name in self._names())]
        return pd.DataFrame(
            [_row(entry, a, b) for entry in entries],
            pd.Index([entry.label for entry in entries], tupleize_cols=False, name=self._axis),
            ["best", *figures, "reliable", "error", "random_seed"],
        ).astype(dict.fromkeys(figures, float))

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    def _problems(self) -> dict[str, str]:
        """A message on the comparisons that "failed", and one on those that are "unreliable"."""
        done = [(entry.label, entry.result) for entry in self._entries if entry.result is not None]
        doubts = {label: result.warnings[0] for label, result in done if not result.reliable}
        kinds = {"failed": ("failed", self.errors), "unreliable": ("are unreliable", doubts)}
        return {
            kind: "{} of {} comparisons {}; see .summary(). The first, {!r}: {}".format(
                len(causes), len(self), what, *next(iter(causes.items()))
            )
            for kind, (what, causes) in kinds.items()
            if causes
        }

    def _names(self) -> tuple[str, ...]:
        return getattr(self._results()[0], "names", ()) if self._results() else ()

    def _results(self) -> list[Result]:
        return [entry.result for entry in self._entries if entry.result is not None]

    def _pair(self, a: Any, b: Any) -> tuple[str, str]:
        for result in self._results()[:1]:
            if isinstance(result, TermComparison):
                space = result._space
                a, b = (
                    end if x is None else space.model(x)
                    for x, end in zip((a, b), space.ends, strict=True)
                )
                return space.label(a), space.label(b)
        names = self._names()
        if not names:
            return "", ""
        a = next(name for name in names if name != b) if a is None else a
        b = next(name for name in names if name != a) if b is None else b
        return names[position(a, names)], names[position(b, names)]

    def _report(self) -> Report:
        a, b = self._pair(None, None)
        table = self._table(self._entries[:_MOST_SHOWN], a, b)
        cells = table[["best"]].astype(object).fillna("failed")
        figures = map(Figure, table["log_bf"], table["mcse"])
        cells["log_bf"] = [log_text(figure) for figure in figures]
        cells["mcse"] = table["mcse"].map(error_text)
        cells["reliable"] = table["reliable"]
        legend = f"log_bf is for {a!r} over {b!r}. " if self._results() else ""
        if len(self) > len(table):
            legend += f"These are the first {len(table)} of {len(self)}; .summary() has them all."
        return Report(cells, legend=legend.strip(), warnings=list(self._problems().values()))


def _row(entry: Entry, a: str, b: str) -> dict[str, Any]:
    row = {"reliable": False, "error": entry.error, "random_seed": entry.seed}
    if (result := entry.result) is None:
        return row
    table = result.summary()
    row |= {f"P({name})": p for name, p in table["probability"].items()}
    row |= {"best": table.index[0], "reliable": result.reliable}
    if isinstance(result, TermComparison) or {a, b} <= set(result.names):
        row |= {"log_bf": result.log_bf(a, b), "mcse": result.mcse(a, b)}
    return row
