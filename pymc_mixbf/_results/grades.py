"""An axis of log Bayes factors, with the grades of evidence and whom they favour."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_mixbf._results.verdict import GRADES, SCALE

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name is never TeX
_LAST = float(np.log(max(GRADES)))
_LINEAR_UP_TO = 7.5  # larger log Bayes factors would leave the grades no room for their names
_LEAST_BAND = 0.045  # of an axis: the height of a line of text
_MARGIN = 0.25  # beyond 0, on a side that has nothing to show


def set_range(ax: Any, low: float, high: float) -> str:
    """Along x, with all the grades on each side that the values reach, however far they go.

    Returns what the axis's label must add.
    """
    low, high = (
        sign * (max(sign * end, 1.25 * _LAST) if sign * end > 0 else _MARGIN)
        for sign, end in ((-1, low), (1, high))
    )
    if (reach := max(-low, high)) < _LINEAR_UP_TO:
        ax.set_xlim(1.04 * low, 1.04 * high)
        return ""
    decades = np.log10(reach / _LAST)
    ax.set_xscale("symlog", linthresh=_LAST, linscale=2.5 * decades)
    steps = [1, 3] if decades < 1 else [1]
    far = [m * 10.0**k for k in range(1, int(decades) + 2) for m in steps][:: 1 + int(decades) // 3]
    far += [6, 8] * bool(decades < 0.5)
    ticks = sorted(x for x in {s * t for t in [*range(5), *far] for s in (-1, 1)} if low < x < high)
    ax.set_xticks(ticks, [f"{x:g}".replace("-", "\N{MINUS SIGN}") for x in ticks])
    ax.set_xticks([], minor=True)
    ax.set_xlim(*(end * 10 ** (0.1 * decades * (abs(end) > _LAST)) for end in (low, high)))
    for end in (end for end in (low, high) if abs(end) > _LAST):
        ax.axvline(np.sign(end) * _LAST, color="0.3", linestyle="--", linewidth=1, zorder=1)
    return "\nbeyond a dashed line the axis is logarithmic"


def draw_grades(ax: Any, axis: str, favoured: Sequence[str]) -> None:
    """Shade the grades along an axis, and name those that fit.

    `favoured` completes "evidence ...", for the values below 0 and for those above.
    """
    horizontal = axis == "x"
    limits = (ax.get_xlim if horizontal else ax.get_ylim)()
    scale = (ax.xaxis if horizontal else ax.yaxis).get_transform()
    ends, edges = scale.transform(np.array(limits)), np.log([*GRADES, np.inf])
    span, line = (ax.axvspan, ax.axvline) if horizontal else (ax.axhspan, ax.axhline)

    def shares(band: Any) -> Any:
        return (scale.transform(np.clip(band, *limits)) - ends[0]) / np.ptp(ends)

    for sign, whom in zip((-1, 1), favoured, strict=True):
        for i, word in enumerate(GRADES.values()):
            band = np.clip(sign * edges[i : i + 2], *limits)
            span(*band, color="0.5", alpha=0.055 * i, linewidth=0, zorder=0)
            if np.ptp(shares(band)) > _LEAST_BAND:
                is_tight = horizontal and np.ptp(shares(band)) < 0.12
                size = "x-small" if is_tight else "small"
                _write_beside(ax, horizontal, word, shares(band).mean(), 3, size=size)
        side = shares(sign * edges[[0, -1]])
        if np.ptp(side) > 3 * _LEAST_BAND:
            text = f"evidence {whom}" + f", on {SCALE}" * bool(horizontal and np.ptp(side) > 0.9)
            offset, turn = (16, 0) if horizontal else (58, 90)
            _write_beside(ax, horizontal, text, side.mean(), offset, rotation=turn, size="small")
    line(0, color="0.5", linewidth=0.8, zorder=0)
    (ax.set_xlim if horizontal else ax.set_ylim)(limits)


def _write_beside(ax: Any, above: bool, text: str, at: float, points: int, **style: Any) -> None:
    """Above the axes, or to their right."""
    order = 1 if above else -1
    ha, va = ("center", "bottom") if above else ("left", "center")
    place = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": ha, "va": va}
    ax.annotate(text, (at, 1)[::order], (0, points)[::order], **place, **style, **PLAIN)
