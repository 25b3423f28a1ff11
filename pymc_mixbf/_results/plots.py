"""Pictures of a comparison. Matplotlib is imported only when one is drawn."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_mixbf._compat import trace_groups
from pymc_mixbf._extras import require
from pymc_mixbf._records import FloatArray, Outcome
from pymc_mixbf._results import contrasts
from pymc_mixbf._results.rounding import exp_text, probability_text
from pymc_mixbf._results.running import running_estimate, weight_quantiles
from pymc_mixbf._results.verdict import GRADES, SCALE

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name is never TeX
ALERT = "#e53935"
_LINEAR_UP_TO = 7.5  # larger log Bayes factors would leave the grades no room for their names
_LEAST_BAND = 0.045  # of an axis: the height of a line of text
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
    if len(evidence.names) == 1:
        raise ValueError("One model has no Bayes factor to plot. Print the result instead.")
    order = contrasts.ranking(evidence)
    labels = [wrapped(evidence.names[i]) for i in order]
    figures = [contrasts.log_bf(evidence, i, order[0]) for i in order]
    if ax is None:
        ax = subplots(figsize=(7.2 + _label_width(labels), 1.5 + _rows_height(labels)))
    for row, figure in enumerate(figures):
        if figure.bound:
            ax.plot(figure.value, row, figure.bound, color=ALERT, markersize=8)
        elif np.isfinite(figure.value):
            ax.errorbar(figure.value, row, xerr=2 * figure.error, fmt="o", color="C0", capsize=4)
    _set_evidence_range(ax, figures)
    draw_grades(ax, "x", signs=(-1,))
    ax.set_xlabel("log Bayes factor against the best model (bars: 2 Monte Carlo errors)")
    _name_rows(ax, labels)
    _value_rows(ax, ["no estimate" if np.isnan(f.value) else f"BF {_is(f)}" for f in figures])
    _flag(ax, outcome.warnings, pad=32)
    return ax


def _set_evidence_range(ax: Any, figures: Sequence[contrasts.Figure]) -> None:
    """All the grades, however far beyond them the worst model lies."""
    ends = [f.value + k * np.nan_to_num(f.error) for f in figures for k in (-2, 2)]
    last = np.log(max(GRADES))
    lowest, highest = np.nanmin([*ends, -1.25 * last]), np.nanmax([*ends, 0])
    if lowest > -_LINEAR_UP_TO:
        ax.set_xlim(1.04 * lowest, highest + 0.25)
        return
    decades = np.log10(-lowest / last)
    ax.set_xscale("symlog", linthresh=last, linscale=2.5 * decades)
    far = [
        m * 10.0**k for k in range(1, int(decades) + 2) for m in ([1, 3] if decades < 1 else [1])
    ]
    ticks = [0, -1, -2, -3, -4, *(-x for x in far[:: 1 + int(decades) // 3] if x < -lowest)]
    ax.set_xticks(ticks, [f"{x:g}".replace("-", "\N{MINUS SIGN}") for x in ticks])
    ax.set_xticks([], minor=True)
    ax.set_xlim(lowest * 10 ** (0.1 * decades), highest + 0.25)


def draw_grades(ax: Any, axis: str, signs: Sequence[int] = (-1, 1)) -> None:
    """Shade the grades of evidence along an axis of log Bayes factors, and name those that fit."""
    horizontal = axis == "x"
    limits = (ax.get_xlim if horizontal else ax.get_ylim)()
    scale = (ax.xaxis if horizontal else ax.yaxis).get_transform()
    ends = scale.transform(np.array(limits))
    edges = np.log([*GRADES, np.inf])
    span, line = (ax.axvspan, ax.axvline) if horizontal else (ax.axhspan, ax.axhline)
    for sign in signs:
        for i, word in enumerate(GRADES.values()):
            band = np.clip(sign * edges[i : i + 2], *limits)
            span(*band, color="0.5", alpha=0.055 * i, linewidth=0, zorder=0)
            shares = (scale.transform(band) - ends[0]) / np.ptp(ends)
            if np.ptp(shares) > _LEAST_BAND:
                _write_beside(ax, horizontal, word, shares.mean(), 3)
    line(0, color="0.5", linewidth=0.8, zorder=0)
    (ax.set_xlim if horizontal else ax.set_ylim)(limits)
    offset, turn = (16, 0) if horizontal else (58, 90)
    _write_beside(ax, horizontal, f"evidence on {SCALE}", 0.5, offset, turn)


def _write_beside(ax: Any, above: bool, text: str, at: float, points: int, turn: int = 0) -> None:
    """Above the axes, or to their right."""
    order = 1 if above else -1
    ha, va = ("center", "bottom") if above else ("left", "center")
    place = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": ha, "va": va}
    ax.annotate(text, (at, 1)[::order], (0, points)[::order], size="small", rotation=turn, **place)


def plot_probabilities(outcome: Outcome, prior: FloatArray, ax: Any = None) -> Any:
    evidence = outcome.evidence
    figures = contrasts.model_probabilities(evidence, prior)
    order = contrasts.ranking(evidence, [figure.value for figure in figures])
    labels, rows = [wrapped(evidence.names[i]) for i in order], np.arange(len(order))
    if ax is None:
        ax = subplots(figsize=(6 + _label_width(labels), 1.2 + 1.2 * _rows_height(labels)))
    posterior = np.exp([np.nan if figures[i].bound else figures[i].value for i in order])
    errors = 2 * posterior * [figures[i].error for i in order]
    ax.barh(rows - 0.19, prior[order], 0.36, color="0.72", label="prior")
    ax.barh(rows + 0.19, posterior, 0.36, xerr=errors, color="C0", label="posterior")
    ax.set(xlim=(0, 1), xlabel="model probability (bars: 2 Monte Carlo errors)")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    _name_rows(ax, labels, grid=False)
    _value_rows(ax, [probability_text(figures[i]) for i in order])
    _flag(ax, outcome.warnings, loc="left")
    return ax


def _flag(ax: Any, warnings: Sequence[str], **place: Any) -> None:
    if warnings:
        ax.set_title("Unreliable: see .warnings", color=ALERT, fontweight="bold", **place)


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
    return exp_text(figure) if figure.bound else f"= {exp_text(figure)}"


def _name_rows(ax: Any, labels: Sequence[str], grid: bool = True) -> None:
    ax.set_yticks(range(len(labels)), labels, **PLAIN)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    if grid:
        ax.grid(axis="y", color="0.5", alpha=0.2)
    ax.set_axisbelow(True)


def _value_rows(ax: Any, values: Sequence[str]) -> None:
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(values)), values, fontsize="small")
    right.tick_params(length=0, pad=6)


def _label_width(labels: Sequence[str]) -> float:
    return 0.08 * max(len(line) for label in labels for line in label.split("\n"))


def _rows_height(labels: Sequence[str]) -> float:
    return len(labels) * (0.3 + 0.13 * max(label.count("\n") for label in labels))
