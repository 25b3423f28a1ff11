"""The cases against what each fitted model predicts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_mixbf._compat import trace_groups
from pymc_mixbf._declare.forms import name_models
from pymc_mixbf._records import FloatArray
from pymc_mixbf._results.plots import PLAIN, subplots
from pymc_mixbf.epidemics._events import Events
from pymc_mixbf.epidemics._model import EventModel

_POINTS = 200


def plot_predictive(
    result: Any,
    models: Any,
    events: Events,
    *,
    draws: int = 400,
    ax: Any = None,
    random_seed: Any = 0,
) -> Any:
    """Plot the cumulative cases over each model's posterior predictive median and 90% band.

    The predictions are whole new outbreaks, so those of an `SIR` include the ones that die out.

    Parameters
    ----------
    result
        The `Comparison`.
    models, events
        As passed to `compare`. Models that are not from this module are left out.
    draws
        How many outbreaks to simulate from each model.
    ax
        Matplotlib axes to draw on. They are returned.
    """
    named = models if isinstance(models, Mapping) else name_models(models)
    named = {name: model for name, model in named.items() if isinstance(model, EventModel)}
    if not named or not isinstance(events, Events):
        raise ValueError("Pass the epidemic models and the Events that were compared.")
    if draws < 1:
        raise ValueError(f"draws must be at least 1, not {draws!r}.")
    rng = np.random.default_rng(random_seed)
    samples = {name: _sample(result, name, draws, rng) for name in named}
    lower, upper = events._bounds()
    starts = [
        np.median([s["start"] for s in rows]) for rows in samples.values() if "start" in rows[0]
    ]
    first = min(*starts, lower[0]) if starts else min([0.0, *lower[:1]])
    last = upper[-1] + 0.1 * (upper[-1] - first) if events.end is None else events.end
    grid = np.linspace(first, last, _POINTS)

    ax = subplots(figsize=(7, 4)) if ax is None else ax
    tallest = 1.0
    for name, model in named.items():
        curves = [
            _cumulative(model._replicate(values, last, rng), grid) for values in samples[name]
        ]
        low, middle, high = np.quantile(curves, [0.05, 0.5, 0.95], axis=0)
        (line,) = ax.plot(grid, middle, label=name)
        ax.fill_between(grid, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        tallest = max(tallest, high[-1])
    if events.edges is None:
        times = np.concatenate([[first], upper, [last]])
        ax.step(times, _cumulative(upper, times), "k", where="post", label="cases")
    else:
        ax.plot(events.edges, _cumulative(upper, events.edges), "ko", markersize=4, label="cases")
    ax.set_ylim(0, 1.05 * np.clip(tallest, len(events), 3 * len(events) + 10))
    ax.set_xlabel("time" if events.origin is None else f"days from {events.origin.date()}")
    ax.set_ylabel("cumulative cases")
    for text in ax.legend(title="median and 90% band", loc="upper left").get_texts():
        text.set(**PLAIN)
    return ax


def _sample(result: Any, name: str, draws: int, rng: np.random.Generator) -> list[dict[str, float]]:
    table = trace_groups(result.posterior(name))["posterior"].to_dataframe()
    return table.iloc[rng.integers(len(table), size=draws)].to_dict("records")


def _cumulative(times: FloatArray, grid: FloatArray) -> FloatArray:
    return np.sort(times).searchsorted(grid, side="right").astype(float)
