"""The result of a design analysis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import Estimate
from pymc_mixbf._results.display import Report
from pymc_mixbf._results.grades import PLAIN
from pymc_mixbf._results.plots import ALERT, shortened, subplots

UNDECIDED = "undecided"
_COUNTS = ["failed", "flagged"]


def margin(estimates: Sequence[Estimate]) -> tuple[int, int, Estimate]:
    """The best model, the next, and the log Bayes factor between them."""
    best, rival = sorted(range(len(estimates)), key=lambda i: -estimates[i].value)[:2]
    a, b = estimates[best], estimates[rival]
    return best, rival, Estimate(a.value - b.value, math.hypot(a.error, b.error))


@dataclass(frozen=True)
class Look:
    """One simulated data set."""

    estimates: tuple[Estimate, ...]  # of each model's log marginal likelihood, up to a constant
    is_flagged: bool = False
    error: str = ""

    @classmethod
    def failed(cls, error: str) -> "Look":
        return cls((), error=error)

    def winner(self, threshold: float) -> int | None:
        if self.error:
            return None
        best, _, gap = margin(self.estimates)
        return best if gap.value >= math.log(threshold) else None


Simulations = dict[tuple[tuple[int, ...], int], list[Look]]  # by their sizes and their number


class Design:
    """What simulated studies of each size concluded. Made by `design`."""

    def __init__(
        self, names: tuple[str, ...], simulations: Simulations, threshold: float, stop_early: bool
    ) -> None:
        self._names, self._simulations = names, simulations
        self._threshold, self._stop_early = threshold, stop_early

    @staticmethod
    def _check_names(names: Sequence[str]) -> None:
        columns = [
            *_COUNTS,
            "mean_size",
            *(c for n in [*names, UNDECIDED] for c in (n, f"{n}_mcse")),
        ]
        for name in (name for name in names if columns.count(name) > 1):
            raise ModelError(
                f"A design's table has a column {name!r} of its own. Rename that model."
            )

    def simulations(self) -> pd.DataFrame:
        """One row for each data set that was compared, by its size and its simulation's number.

        decision
            The model that beat all the others by the threshold, or "undecided".
        log_bf, mcse
            The log Bayes factor of the first model over the second, and its error.
        flagged, error
            Whether an estimate cannot be believed; and why the comparison failed.
        """
        rows = {}
        for (sizes, k), looks in self._simulations.items():
            for size, look in zip(sizes, looks, strict=False):
                a, b = look.estimates[:2] or [Estimate(math.nan, math.nan)] * 2
                winner = look.winner(self._threshold)
                decision = UNDECIDED if winner is None else self._names[winner]
                figures = a.value - b.value, math.hypot(a.error, b.error)
                rows[size, k] = decision, *figures, look.is_flagged, look.error
        index = pd.MultiIndex.from_tuples(rows, names=["size", "simulation"])
        columns = ["decision", "log_bf", "mcse", "flagged", "error"]
        return pd.DataFrame(list(rows.values()), index, columns).sort_index()

    def summary(self) -> pd.DataFrame:
        """One row for each size. With `stop_early`, each row counts all the looks up to that one.

        A model's name, and undecided
            The share of the simulations in which it beat every other by the threshold, or none did.
            Evidence is misleading if it is for a model other than the one that made the data.
        The same with ``_mcse``
            Their binomial standard errors.
        failed, flagged
            How many simulations had a comparison that failed, which counts as undecided, or that
            is unreliable, which counts as it came.
        mean_size
            With `stop_early` only: the mean size at which a study ends, if it must end by this one.
        """
        table = self.simulations()
        events = pd.DataFrame({name: table["decision"] == name for name in self._names})
        events = events.assign(failed=table["error"] != "", flagged=table["flagged"])
        sizes = sorted({size for own, _ in self._simulations for size in own})
        count, levels, rows = (
            1 + max(k for _, k in self._simulations),
            table.index.get_level_values(0),
            {},
        )
        for size in sizes:
            seen = events[levels <= size if self._stop_early else levels == size]
            totals = seen.groupby(level="simulation").any().sum()
            shares = totals[list(self._names)] / count
            shares[UNDECIDED] = (count - totals[list(self._names)].sum()) / count
            errors = np.sqrt(shares * (1 - shares) / count).add_suffix("_mcse")
            rows[size] = {**shares, **errors, **totals[_COUNTS]}
            if self._stop_early:
                rows[size]["mean_size"] = (
                    seen.reset_index(level="size")["size"].groupby(level=0).max().mean()
                )
        return pd.DataFrame.from_dict(rows, "index").rename_axis("size")

    def plot(self, ax: Any = None) -> Any:
        """Draw the chance of each decision against the size. Returns the axes."""
        table = self.summary()
        ax = subplots(figsize=(6.8, 4)) if ax is None else ax
        for i, name in enumerate([*self._names, UNDECIDED]):
            label = UNDECIDED if name == UNDECIDED else f"for {shortened(name)}"
            style = {"color": "0.5", "linestyle": "--"} if name == UNDECIDED else {"color": f"C{i}"}
            errors = 2 * table[f"{name}_mcse"]
            ax.errorbar(
                table.index,
                table[name],
                errors,
                marker="o",
                markersize=4,
                capsize=3,
                label=label,
                **style,
            )
        legend = ax.legend(
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            title=f"Bayes factor of {self._threshold:g}",
        )
        for text in legend.get_texts():
            text.set(**PLAIN)
        ax.set(ylim=(-0.02, 1.02), ylabel="share of simulations (bars: 2 binomial errors)")
        ax.set_xlabel(
            "size by which a study has stopped" if self._stop_early else "size of the study"
        )
        ax.locator_params(axis="x", integer=True)
        ax.grid(axis="y", color="0.5", alpha=0.2)
        if self._problems():
            ax.set_title(
                "Some failed or are flagged: see .summary()", color=ALERT, fontweight="bold"
            )
        return ax

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    def _problems(self) -> dict[str, str]:
        """A message on the comparisons that "failed", and one on those that are "flagged"."""
        looks = [look for own in self._simulations.values() for look in own]
        errors, flagged = (
            [look.error for look in looks if look.error],
            sum(look.is_flagged for look in looks),
        )
        messages = {}
        if errors:
            messages["failed"] = (
                f"{len(errors)} of {len(looks)} comparisons failed, and count as undecided; see "
                f".simulations(). The first: {errors[0]}"
            )
        if flagged:
            messages["flagged"] = (
                f"{flagged} of {len(looks)} comparisons are unreliable, and count as they came. "
                "Run compare on a simulated data set to see why."
            )
        return messages

    def _report(self) -> Report:
        table, cells = self.summary(), {}
        for name in [*self._names, UNDECIDED]:
            cells[name] = [
                f"{x:.3f} ± {e:.3f}"
                for x, e in zip(table[name], table[f"{name}_mcse"], strict=True)
            ]
        cells |= {name: table[name] for name in _COUNTS}
        cells |= {"mean_size": table["mean_size"].map("{:.1f}".format)} if self._stop_early else {}
        when = "at some look up to that size" if self._stop_early else "at that size"
        legend = (
            f"The share of {1 + max(k for _, k in self._simulations):,} simulations in which a "
            f"model beat every other by a Bayes factor of {self._threshold:g}, {when}, ± its "
            "binomial error."
        )
        return Report(
            pd.DataFrame(cells, table.index),
            legend=legend,
            warnings=list(self._problems().values()),
        )
