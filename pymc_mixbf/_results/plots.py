"""Pictures of a comparison. Matplotlib is imported only when one is drawn."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_mixbf._compat import trace_groups
from pymc_mixbf._extras import require
from pymc_mixbf._records import Outcome
from pymc_mixbf._results import contrasts
from pymc_mixbf._results.rounding import bf_text, log_text
from pymc_mixbf._results.running import running_estimate, weight_quantiles

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name is never TeX
ALERT = "#c62828"
_LINEAR_UP_TO = 50  # larger log Bayes factors would squeeze the close ones into a point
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


def plot_evidence(outcome: Outcome, ax: Any = None) -> Any:
    evidence = outcome.evidence
    order = contrasts.ranking(evidence)
    labels = [wrapped(evidence.names[i]) for i in order]
    figures = [contrasts.log_bf(evidence, i, order[0]) for i in order]
    if ax is None:
        ax = subplots(figsize=(7.5 + _label_width(labels), 1.2 + _rows_height(labels)))
    for row, figure in enumerate(figures):
        if figure.bound:
            ax.plot(figure.value, row, figure.bound, color=ALERT, markersize=8)
        elif np.isfinite(figure.value):
            ax.errorbar(figure.value, row, xerr=2 * figure.error, fmt="o", color="C0", capsize=6)
    if any(abs(figure.value) > _LINEAR_UP_TO for figure in figures):
        ax.set_xscale("symlog", linthresh=1, linscale=0.5)
        ax.xaxis.set_major_formatter(lambda x, _: f"{x:g}")
        lowest, highest = (f([figure.value for figure in figures]) for f in (np.nanmin, np.nanmax))
        ax.set_xlim(min(2 * lowest, -1), max(2 * highest, 0.5))
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_xlabel("log Bayes factor against the best model (bars: 2 MCSE)")
    _name_rows(ax, labels)
    values = [
        "no estimate" if np.isnan(f.value) else f"{log_text(f, with_error=True)}   (B {_is(f)})"
        for f in figures
    ]
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(values)), values, fontsize="small")
    right.tick_params(length=0, pad=6)
    if outcome.warnings:
        ax.set_title("Unreliable: see .warnings", color=ALERT, fontweight="bold")
    return ax


def plot_diagnostics(outcome: Outcome) -> Any:
    evidence, trace = outcome.evidence, trace_groups(outcome.trace)
    if "posterior" not in trace:
        raise ValueError("This result has no trace to plot; see .warnings.")
    order = contrasts.ranking(evidence)
    labels = [wrapped(evidence.names[i]) for i in order]
    size = 9.5 + _label_width(labels), max(3.6, 1.4 + _rows_height(labels))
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
    _name_rows(right, labels)
    if outcome.warnings:
        left.figure.suptitle("Unreliable: see .warnings", color=ALERT, fontweight="bold")
    return axes


def _is(figure: contrasts.Figure) -> str:
    return bf_text(figure) if figure.bound else f"= {bf_text(figure)}"


def _name_rows(ax: Any, labels: Sequence[str]) -> None:
    ax.set_yticks(range(len(labels)), labels, **PLAIN)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)


def _label_width(labels: Sequence[str]) -> float:
    return 0.08 * max(len(line) for label in labels for line in label.split("\n"))


def _rows_height(labels: Sequence[str]) -> float:
    return len(labels) * (0.3 + 0.13 * max(label.count("\n") for label in labels))
