"""The cases against what each fitted model predicts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_mixbf._compat import trace_groups
from pymc_mixbf._declare.forms import Built, build, name_models
from pymc_mixbf._locks import GRAPH_LOCK
from pymc_mixbf._records import FloatArray
from pymc_mixbf._results.plots import PLAIN, subplots
from pymc_mixbf.epidemics._compartments.predict import Predictor, predictors
from pymc_mixbf.epidemics._events import Events
from pymc_mixbf.epidemics._model import EventModel
from pymc_mixbf.epidemics._prevalence import Prevalence

_POINTS = 200  # along a curve of exact times: finer than a figure shows


def plot_predictive(
    result: Any,
    models: Any,
    events: Any = None,
    *,
    draws: int = 400,
    ax: Any = None,
    random_seed: Any = 0,
    cumulative: bool = True,
    outbreak: int = 0,
) -> Any:
    """Plot the data over each model's posterior predictive median and 90% band.

    The predictions are whole new outbreaks, so they include the ones that die out.

    Parameters
    ----------
    result
        The `Comparison`.
    models, events
        As passed to `compare`. Models that are neither from this module nor have `Compartments` in
        them are left out.
    draws
        How many outbreaks to simulate from each model.
    ax
        Matplotlib axes to draw on. They are returned.
    random_seed
        Of the simulations.
    cumulative
        False draws the epidemic curve, for counts: the cases in each interval.
    outbreak
        Which to draw, if the models have several.
    """
    sources = _sources(models, events, outbreak)
    series = next((s.series for s in sources.values() if isinstance(s, Predictor)), events)
    if not sources or not isinstance(series, Events | Prevalence):
        raise ValueError("Pass the epidemic models and the Events that were compared.")
    if draws < 1:
        raise ValueError(f"draws must be at least 1, not {draws!r}.")
    if not cumulative and isinstance(series, Events) and series.counts is None:
        raise ValueError("cumulative=False needs counts in intervals, and these are exact times.")
    rng = np.random.default_rng(random_seed)
    samples = {name: _sample(result, name, draws, rng) for name in sources}
    starts = [samples[n].get("start") for n, s in sources.items() if isinstance(s, EventModel)]
    grid = _grid(series, [float(x.median()) for x in starts if x is not None], cumulative)

    ax = subplots(figsize=(7, 4)) if ax is None else ax
    tallest = 1.0
    for name, source in sources.items():
        curves = _curves(source, samples[name], series, grid, cumulative, rng)
        low, middle, high = np.quantile(curves, [0.05, 0.5, 0.95], axis=0)
        at = grid if middle.size == grid.size else (grid[1:] + grid[:-1]) / 2
        (line,) = ax.plot(at, middle, label=name)
        ax.fill_between(at, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        tallest = max(tallest, np.nanmax(high))
    highest = _draw_data(ax, series, grid, cumulative)
    ax.set_ylim(0, 1.05 * np.clip(tallest, highest, 3 * highest + 10))
    ax.set_xlabel("time" if series.origin is None else f"days from {series.origin.date()}")
    for text in ax.legend(title="median and 90% band", loc="best").get_texts():
        text.set(**PLAIN)
    return ax


def _sources(models: Any, data: Any, outbreak: int) -> dict[str, EventModel | Predictor]:
    sources: dict[str, EventModel | Predictor] = {}
    for name, model in (models if isinstance(models, Mapping) else name_models(models)).items():
        if isinstance(model, EventModel):
            sources[name] = model
            continue
        with GRAPH_LOCK:
            built = build(name, model, data)
        if found := predictors(built.model) if isinstance(built, Built) else []:
            if outbreak not in range(len(found)):
                raise ValueError(f"outbreak must be from 0 to {len(found) - 1}, not {outbreak!r}.")
            sources[name] = found[outbreak]
    return sources


def _sample(result: Any, name: str, draws: int, rng: np.random.Generator) -> xr.Dataset:
    posterior = trace_groups(result.posterior(name))["posterior"]
    chains, length = posterior.sizes.get("chain", 1), posterior.sizes.get("draw", 1)
    chain, draw = np.divmod(rng.integers(chains * length, size=draws), length)
    rows = xr.Dataset({"chain": ("sample", chain), "draw": ("sample", draw)})
    picked = posterior.isel({dim: rows[dim].variable for dim in rows}, missing_dims="ignore")
    return picked.assign_coords(sample=np.arange(draws)).transpose("sample", ...)


def _grid(series: Events | Prevalence, starts: list[float], cumulative: bool) -> FloatArray:
    if isinstance(series, Prevalence):
        return series.times[~np.isnan(series.values)]
    if not cumulative:
        return np.asarray(series.edges)
    lower, upper = series._bounds()
    first = min(*starts, lower[0]) if starts else min([0.0, *lower[:1]])
    last = upper[-1] + 0.1 * (upper[-1] - first) if series.end is None else series.end
    return np.linspace(first, last, _POINTS)


def _curves(
    source: EventModel | Predictor,
    draws: xr.Dataset,
    series: Events | Prevalence,
    grid: FloatArray,
    cumulative: bool,
    rng: np.random.Generator,
) -> Any:
    """One row for each draw. Intervals that were not watched add no case, as in the data."""
    if isinstance(source, Predictor):
        seen = source.replicate(draws, rng)
    else:
        rows = draws.to_dataframe().to_dict("records")
        seen = [source._replicate(values, grid[-1], rng) for values in rows]
    if isinstance(series, Prevalence):
        return seen
    if series.counts is None:
        return [_up_to(times, grid) for times in seen]
    edges, watched = np.asarray(series.edges), ~np.isnan(series.counts)
    if isinstance(source, EventModel):
        if cumulative and watched.all():
            return [_up_to(times, grid) for times in seen]
        seen = [np.diff(_up_to(times, edges))[watched] for times in seen]
    counts = np.full((len(seen), watched.size), np.nan)
    counts[:, watched] = seen
    if not cumulative:
        return counts
    return [np.interp(grid, edges, np.nancumsum([0, *row]), right=np.nan) for row in counts]


def _draw_data(ax: Any, series: Events | Prevalence, grid: FloatArray, cumulative: bool) -> float:
    """Returns the highest value."""
    if isinstance(series, Prevalence):
        ax.plot(series.times, series.values, "ko", markersize=4, label="found")
        ax.set_ylabel("prevalence")
        return float(np.nanmax(series.values))
    ax.set_ylabel("cumulative cases" if cumulative else "cases")
    upper = series._bounds()[1]
    if not cumulative:
        ax.bar(
            grid[:-1],
            series.counts,
            np.diff(grid),
            align="edge",
            color="0.6",
            label="cases",
            zorder=0,
        )
        return float(np.nanmax(np.asarray(series.counts)))
    if series.edges is None:
        times = np.concatenate([grid[:1], upper, grid[-1:]])
        ax.step(times, _up_to(upper, times), "k", where="post", label="cases")
    else:
        ax.plot(series.edges, _up_to(upper, series.edges), "ko", markersize=4, label="cases")
    return len(series)


def _up_to(times: FloatArray, grid: FloatArray) -> FloatArray:
    return np.sort(times).searchsorted(grid, side="right").astype(float)
