"""Pictures of a comparison. Matplotlib is imported only when one is drawn."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_mixbf._compat import trace_groups
from pymc_mixbf._extras import require
from pymc_mixbf._records import FloatArray, Outcome
from pymc_mixbf._results import contrasts
from pymc_mixbf._results.grades import PLAIN, draw_grades, set_range
from pymc_mixbf._results.rounding import exp_text, probability_text
from pymc_mixbf._results.running import running_estimate, weight_quantiles

ALERT = "#e53935"
_LEAST_WEIGHT = 1e-4
_MOST_BANDS = 4


def subplots(*args: Any, **kwargs: Any) -> Any:
    """The axes of a new figure."""
    pyplot = require("matplotlib.pyplot", "Plotting")
    return pyplot.subplots(*args, layout="constrained", **kwargs)[1]


def wrapped(name: str, width: int = 36) -> str:
    """A name on at most three lines. A longer one loses its middle, since ends tell names apart."""
    lines = textwrap.wrap("".join(c if c.isprintable() else " " for c in name), width)
    return "\n".join(lines if len(lines) <= 3 else [lines[0], "… " + lines[-2], lines[-1]])


def shortened(name: str, width: int = 24) -> str:
    """A name in quotes, on one short line."""
    text = "".join(c if c.isprintable() else " " for c in name)
    return f"'{text if len(text) <= width else text[: width // 2] + '…' + text[-width // 2 :]}'"


def plot_evidence(outcome: Outcome, ax: Any, against: int | None, top: int | None) -> Any:
    evidence = outcome.evidence
    if len(evidence.names) == 1:
        raise ValueError("One model has no Bayes factor to plot. Print the result instead.")
    order = contrasts.ranking(evidence)
    base = order[0] if against is None else against
    shown = [i for rank, i in enumerate(order) if top is None or rank < top or i == base]
    figures, name = (
        [contrasts.log_bf(evidence, i, base) for i in shown],
        shortened(evidence.names[base]),
    )
    label = f"log Bayes factor over {'the best model' if against is None else name}"
    label += _part_shown(len(shown), len(order))
    favoured = f"for {name}", "for the model of the row"
    return plot_factors(
        [evidence.names[i] for i in shown], figures, label, favoured, outcome.warnings, ax
    )


def _part_shown(shown: int, count: int) -> str:
    return f", for {shown} of {count} models" * (shown < count)


def plot_factors(
    names: Sequence[str],
    figures: Sequence[contrasts.Figure],
    label: str,
    favoured: Sequence[str],
    warnings: Sequence[str],
    ax: Any,
) -> Any:
    """Log Bayes factors in rows. See `draw_grades` for `favoured`."""
    labels, values = list(map(wrapped, names)), [figure.value for figure in figures]
    ends = [f.value + k * np.nan_to_num(f.error) for f in figures for k in (-2, 2)]
    low, high = np.nanmin([*ends, 0]), np.nanmax([*ends, 0]) * (np.nanmax([*values, 0]) > 0)
    if ax is None:
        width = 9.5 if low < 0 < high else 7.2
        ax = subplots(figsize=(width + label_width(labels), 1.6 + rows_height(labels)))
    for row, figure in enumerate(figures):
        if figure.bound:
            ax.plot(figure.value, row, figure.bound, color=ALERT, markersize=8)
        elif np.isfinite(figure.value):
            ax.errorbar(figure.value, row, xerr=2 * figure.error, fmt="o", color="C0", capsize=4)
    remark = set_range(ax, low if low or high else -1.0, high)
    draw_grades(ax, "x", favoured)
    ax.set_xlabel(f"{label} (bars: 2 Monte Carlo errors){remark}", **PLAIN)
    name_rows(ax, labels)
    value_rows(ax, ["no estimate" if np.isnan(f.value) else f"BF {_is(f)}" for f in figures])
    flag(ax, warnings, pad=32)
    return ax


def plot_probabilities(outcome: Outcome, prior: FloatArray, ax: Any, top: int | None) -> Any:
    evidence = outcome.evidence
    figures = contrasts.model_probabilities(evidence, prior)
    order = contrasts.ranking(evidence, [figure.value for figure in figures])[:top]
    labels, rows = [wrapped(evidence.names[i]) for i in order], np.arange(len(order))
    if ax is None:
        ax = subplots(figsize=(6 + label_width(labels), 1.2 + 1.2 * rows_height(labels)))
    posterior = np.exp([np.nan if figures[i].bound else figures[i].value for i in order])
    errors = 2 * posterior * [figures[i].error for i in order]
    ax.barh(rows - 0.19, prior[order], 0.36, color="0.72", label="prior")
    ax.barh(rows + 0.19, posterior, 0.36, xerr=errors, color="C0", label="posterior")
    label = f"model probability{_part_shown(len(order), len(prior))} (bars: 2 Monte Carlo errors)"
    ax.set(xlim=(0, 1), xlabel=label)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    name_rows(ax, labels, grid=False)
    value_rows(ax, [probability_text(figures[i]) for i in order])
    flag(ax, outcome.warnings, loc="left")
    return ax


def flag(ax: Any, warnings: Sequence[str], **place: Any) -> None:
    if warnings:
        ax.set_title("Unreliable: see .warnings", color=ALERT, fontweight="bold", **place)


def plot_diagnostics(outcome: Outcome) -> Any:
    evidence, trace = outcome.evidence, trace_groups(outcome.trace)
    if "posterior" not in trace:
        raise ValueError("This result has no trace to plot; see .warnings.")
    order = contrasts.ranking(evidence)
    labels = [wrapped(evidence.names[i]) for i in order]
    size = 9.5 + label_width(labels), max(3.6, 1.4 + rows_height(labels))
    axes = left, right = subplots(1, 2, figsize=size, width_ratios=[3, 2])
    components = trace["posterior"]["component"].to_numpy().tolist()  # without those that failed
    for row, name in enumerate(evidence.names[i] for i in order):
        if name not in components:
            continue
        i = components.index(name)
        color = f"C{row}"
        style = ["-", "--", ":", "-."][row // 10 % 4]  # the colours repeat after ten
        running = running_estimate(trace, i)
        left.plot(running.count, running.deviation, style, color=color, linewidth=1.3)
        if running.error is not None and len(order) <= _MOST_BANDS:
            band = running.deviation - 2 * running.error, running.deviation + 2 * running.error
            left.fill_between(running.count, *band, color=color, alpha=0.15, linewidth=0)
        quantiles = weight_quantiles(trace, i, np.array([0.01, 0.25, 0.5, 0.75, 0.99]))
        low, lower, median, upper, high = np.maximum(quantiles, _LEAST_WEIGHT)
        right.plot([low, high], [row, row], style, color=color, linewidth=1.3)
        right.plot([lower, upper], [row, row], color=color, linewidth=5, solid_capstyle="butt")
        right.plot(median, row, "o", color=color, markerfacecolor="white")
    left.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    left.set(xscale="log", xlabel="proposals" if "proposals" in trace else "draws")
    left.xaxis.set_minor_formatter("")
    left.set(ylabel="running log estimate less the final one", title="Running estimates")
    right.axvline(1, color="0.6", linewidth=0.8, zorder=0)
    right.set(xscale="log", title="Overlap: narrow is good")
    right.set_xlim(min(right.get_xlim()[0], 0.08), max(right.get_xlim()[1], 12))
    right.set_xlabel("weight over its mean (middle 50% and 98%)")
    right.yaxis.tick_right()
    name_rows(right, labels)
    if outcome.warnings:
        left.figure.suptitle("Unreliable: see .warnings", color=ALERT, fontweight="bold")
    return axes


def _is(figure: contrasts.Figure) -> str:
    return exp_text(figure) if figure.bound else f"= {exp_text(figure)}"


def name_rows(ax: Any, labels: Sequence[str], grid: bool = True) -> None:
    ax.set_yticks(range(len(labels)), labels, **PLAIN)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    if grid:
        ax.grid(axis="y", color="0.5", alpha=0.2)
    ax.set_axisbelow(True)


def value_rows(ax: Any, values: Sequence[str]) -> None:
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(values)), values, fontsize="small")
    right.tick_params(length=0, pad=6)


def label_width(labels: Sequence[str]) -> float:
    return 0.08 * max(len(line) for label in labels for line in label.split("\n"))


def rows_height(labels: Sequence[str]) -> float:
    return len(labels) * (0.3 + 0.13 * max(label.count("\n") for label in labels))
