"""Studies whose comparisons lie along an axis: a prior's parameter, or the amount of data."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._results.grades import PLAIN, draw_grades
from pymc_mixbf._results.plots import ALERT, shortened, subplots, wrapped
from pymc_mixbf._results.verdict import GRADES
from pymc_mixbf._study.study import Study
from pymc_mixbf._terms.result import TermComparison

Groups = Mapping[str, Iterable[str]] | None
_LOGARITHMIC_FROM = 20  # the ratio of an axis's ends
_BARS = "bars: 2 Monte Carlo errors"


class Curve(Study):
    """A study along an axis, which can be drawn. Made by `prior_sensitivity` and `sequential`."""

    _axis_label = ""
    _may_be_logarithmic = True

    def inclusion(self, groups: Groups = None, *, matched: bool = False) -> pd.DataFrame:
        """Each result's table of inclusion, one below another.

        Comparisons of models need `groups`, as for `Comparison.inclusion`. Those of terms take
        `matched`.
        """
        tables = {
            entry.label: result.inclusion(matched)
            if isinstance(result, TermComparison)
            else result.inclusion(groups)  # type: ignore[arg-type]
            for entry in self._entries
            if (result := entry.result) is not None
        }
        if not tables:
            raise ValueError("Every comparison failed, so there is nothing to show; see .errors.")
        labels = pd.Index(
            [label for label, own in tables.items() for _ in own.index], tupleize_cols=False
        )
        table = pd.concat(map(pd.DataFrame, tables.values()))
        return table.set_axis(
            pd.MultiIndex.from_arrays([labels, table.index], names=[self._axis, "term"])
        )

    def plot(self, a: Any = None, b: Any = None, *, ax: Any = None) -> Any:
        """Draw the log Bayes factor of `a` over `b`, on the scale of evidence. Returns the axes.

        Pairs of numbers give a map. For comparisons of terms, with no `a` or `b`, it draws each
        term's inclusion Bayes factor.
        """
        if not self._results():
            raise ValueError("Every comparison failed, so there is nothing to plot; see .errors.")
        is_map = all(map(_is_pair, (entry.label for entry in self._entries)))
        if (
            isinstance(self._results()[0], TermComparison)
            and a is None
            and b is None
            and not is_map
        ):
            return self.plot_inclusion(ax=ax)
        a, b = self._pair(a, b)
        table, favoured = self.summary(a, b), [f"for {shortened(name, 16)}" for name in (b, a)]
        label = wrapped(f"{a} over {b}", 44)
        if is_map:
            return _map(table, label, favoured, ax)
        return self._lines({"": table}, f"log Bayes factor ({_BARS})\n{label}", favoured, ax)

    def plot_inclusion(
        self, groups: Groups = None, *, matched: bool = False, ax: Any = None
    ) -> Any:
        """Draw each row of `inclusion` as a curve. Returns the axes."""
        table, base = self.inclusion(groups, matched=matched), self.summary()[["reliable"]]
        terms = dict.fromkeys(table.index.get_level_values("term"))
        lines = {term: base.join(table.xs(term, level="term")) for term in terms}
        label = f"log inclusion Bayes factor\n({_BARS})"
        return self._lines(lines, label, ["against the term", "for the term"], ax)

    def _lines(
        self, lines: Mapping[str, pd.DataFrame], label: str, favoured: list[str], ax: Any
    ) -> Any:
        ax = subplots(figsize=(7, 4.2)) if ax is None else ax
        for name, table in lines.items():
            if pd.api.types.is_numeric_dtype(table.index):
                table = table.sort_index()
                x = table.index.to_numpy(float)
                ax.set_xscale(_scale(x) if self._may_be_logarithmic else "linear")
            else:
                x = np.arange(len(table))
                ax.set_xticks(x, [wrapped(str(value), 16) for value in table.index], **PLAIN)
            style = {"fmt": "o-", "markersize": 4, "capsize": 3 * (len(x) < 25)}
            ax.errorbar(x, table["log_bf"], 2 * table["mcse"], label=shortened(name), **style)
            _cross_out(ax, table, x, table["log_bf"].to_numpy())
        if "" not in lines:
            for text in ax.legend(fontsize="small", ncols=1 + len(lines) // 8).get_texts():
                text.set(**PLAIN)
        ax.axhline(0, linewidth=0)  # so that it is in view
        draw_grades(ax, "y", favoured)
        ax.set_xlabel(self._axis_label + " (logarithmic axis)" * (ax.get_xscale() == "log"))
        ax.set_ylabel(label, **PLAIN)
        return ax


class Sensitivity(Curve):
    """One comparison for each value of a prior's parameter. Made by `prior_sensitivity`."""

    _axis, _axis_label = "value", "value of the prior's parameter"


class Sequence(Curve):
    """One comparison for each number of rows. Made by `sequential`."""

    _axis, _axis_label, _may_be_logarithmic = "n", "n: the number of rows so far", False


def _is_pair(label: Any) -> bool:
    return isinstance(label, tuple) and len(label) == 2 and all(isinstance(x, Real) for x in label)


def _scale(x: Any) -> str:
    return "log" if x.min() > 0 and x.max() >= _LOGARITHMIC_FROM * x.min() else "linear"


def _cross_out(ax: Any, table: pd.DataFrame, x: Any, y: Any) -> None:
    if (doubtful := (~table["reliable"] & table["log_bf"].notna()).to_numpy()).any():
        ax.plot(x[doubtful], y[doubtful], "X", color=ALERT, markersize=10, zorder=3)
        ax.set_title("Crosses are unreliable", color=ALERT, fontweight="bold")


def _map(table: pd.DataFrame, label: str, favoured: list[str], ax: Any) -> Any:
    """A cell for each pair, in the colour of its grade of evidence."""
    ax = subplots(figsize=(7.5, 4.8)) if ax is None else ax
    from matplotlib import colormaps, colors

    (xs, columns), (ys, rows) = (
        np.unique(own, return_inverse=True) for own in zip(*table.index, strict=True)
    )
    values = np.full((len(ys), len(xs)), np.nan)
    values[rows, columns] = table["log_bf"]
    edges = np.log(list(GRADES))
    grades = colors.BoundaryNorm(np.append(-edges[:0:-1], edges), 256, extend="both")
    shades = colors.ListedColormap(colormaps["PuOr"](np.linspace(0.12, 0.88, 256)))
    image = ax.imshow(values, shades, grades, origin="lower", aspect="auto")
    for axis, own, word in (ax.xaxis, xs, "first"), (ax.yaxis, ys, "second"):
        shown = np.arange(len(own))[:: 1 + len(own) // 12]
        axis.set_ticks(shown, [f"{x:.3g}" for x in own[shown]])
        axis.set_label_text(f"{word} value")
    for row, column in zip(rows, columns, strict=True) if max(values.shape) <= 12 else ():
        colour = "white" if abs(value := values[row, column]) > edges[-1] else "black"
        text = "failed" if np.isnan(value) else f"{value:z.1f}"
        ax.text(column, row, text, ha="center", va="center", size="small", color=colour)
    _cross_out(ax, table, columns + 0.3, rows + 0.3)
    bar = ax.figure.colorbar(image, ax=ax, extendrect=True, extendfrac="auto")
    bar.set_ticks(
        grades.boundaries, labels=[*(f"1/{k}" for k in list(GRADES)[:0:-1]), *map(str, GRADES)]
    )
    bar.set_label(f"Bayes factor: {favoured[0]} below 1, {favoured[1]} above", **PLAIN)
    ax.set_title(f"log Bayes factor\n{label}", loc="left", size="medium", **PLAIN)
    return ax
