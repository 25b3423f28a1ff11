"""The cases against what each fitted model predicts."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mixbf._compat import trace_groups
from pymc_mixbf._declare.forms import Built, build, name_models
from pymc_mixbf._locks import GRAPH_LOCK
from pymc_mixbf._proposals.model import AdaptedModel
from pymc_mixbf._records import FloatArray
from pymc_mixbf._results.plots import PLAIN, subplots
from pymc_mixbf.epidemics._compartments.series import Data, values_of
from pymc_mixbf.epidemics._events import Events
from pymc_mixbf.epidemics._model import EventModel
from pymc_mixbf.epidemics._predictors import (
    Draws,
    OfCompartments,
    OfEventModel,
    OfPlainModel,
    Panels,
    Predictor,
)
from pymc_mixbf.epidemics._prevalence import Prevalence

_POINTS = 200  # along a curve of exact times: finer than a figure shows
_TAKE_OFF = 0.1  # of the data's total: chains that die out are far smaller, if the outbreak was big
_MOST_BATCHES = 10  # of simulations, in search of outbreaks that take off
_ROUGH_DRAWS = 128  # the fewest points with which a proposal is checked
_TITLES = {
    "new": "median and 90% band",
    "took_off": "median and 90% band,\nif it takes off",
    "ahead": "median and 90% band,\none interval ahead",
}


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
    bands: str = "new",
) -> Any:
    """Plot each series of the data over each model's posterior predictive median and 90% band.

    Parameters
    ----------
    result
        The `Comparison`.
    models, events
        As passed to `compare`. A plain PyMC model is drawn if it observes the values of a series.
        Any model that cannot be drawn is left out, with a warning.
    draws
        How many outbreaks to simulate from each model.
    ax
        Matplotlib axes to draw on, or for several series a list with one for each. They are
        returned.
    random_seed
        Of the simulations.
    cumulative
        False draws the epidemic curve, for counts: the cases in each interval.
    outbreak
        Which to draw, if the models have several.
    bands
        "new" is for whole new outbreaks, with those that die out. "took_off" keeps those that have
        at least a tenth of the first series' total. "ahead" predicts each report from the earlier
        ones, which shows a misfit best. It is never cumulative.
    """
    if bands not in _TITLES:
        raise ValueError(f"bands must be 'new', 'took_off' or 'ahead', not {bands!r}.")
    if draws < 1:
        raise ValueError(f"draws must be at least 1, not {draws!r}.")
    sources = _sources(models, events, outbreak)
    panels, cumulative = _panels(sources, events), cumulative and bands != "ahead"
    if not cumulative and any(isinstance(x, Events) and x.counts is None for x in panels.values()):
        option = "bands='ahead'" if bands == "ahead" else "cumulative=False"
        raise ValueError(f"{option} needs counts in intervals, and these are exact times.")
    if ax is not None and np.size(ax) != len(panels):
        raise ValueError(f"There are {len(panels)} series, so ax must hold as many axes.")
    rng = np.random.default_rng(random_seed)
    sample = partial(_sample, result, draws=draws, rng=rng)
    starts = [sample(n).get("start") for n, s in sources.items() if isinstance(s, EventModel)]
    begins = [float(x.median()) for x in starts if x is not None]
    grids = {key: _grid(series, begins, cumulative) for key, series in panels.items()}

    curves: dict[Any, dict[str, Any]] = {key: {} for key in panels}
    for name, source in sources.items():
        try:
            predictor = _predictor(source, panels, grids)
            seen = _predicted(predictor, partial(sample, name), panels, bands, rng)
        except NotImplementedError as error:
            warnings.warn(f"Model {name!r} is left out of the plot: {error}.", stacklevel=2)
            continue
        for key, rows in seen.items():
            is_timed = isinstance(source, EventModel)
            curves[key][name] = _curves(rows, is_timed, panels[key], grids[key], cumulative)
    if not any(curves.values()):
        raise ValueError("Pass the epidemic models and the Events that were compared.")

    if ax is None:
        ax = subplots(len(panels), figsize=(7, 1.3 + 2.7 * len(panels)))
    colours = {name: f"C{i}" for i, name in enumerate(sources)}
    for axes, (key, series) in zip(np.ravel(ax), panels.items(), strict=True):
        _draw(axes, series, grids[key], curves[key], colours, cumulative)
        sizes = {"fontsize": "small", "title_fontsize": "small"}
        for text in axes.legend(title=_TITLES[bands], loc="best", **sizes).get_texts():
            text.set(**PLAIN)
        if len(panels) > 1:
            axes.set_title(" + ".join(key) if isinstance(key, tuple) else str(key), **PLAIN)
    return ax


def _sources(models: Any, data: Any, outbreak: int) -> dict[str, Any]:
    """Each as an `EventModel`, an outbreak of `Compartments`, a `pm.Model`, or None."""
    sources: dict[str, Any] = {}
    for name, model in (models if isinstance(models, Mapping) else name_models(models)).items():
        if isinstance(model, EventModel):
            sources[name] = model
            continue
        with GRAPH_LOCK:
            built = build(name, model, data)
        sources[name] = built.model if isinstance(built, Built) else None
        if found := OfCompartments.each(built.model) if isinstance(built, Built) else []:
            if outbreak not in range(len(found)):
                raise ValueError(f"outbreak must be from 0 to {len(found) - 1}, not {outbreak!r}.")
            sources[name] = found[outbreak]
    return sources


def _panels(sources: Mapping[str, Any], data: Any) -> Panels:
    for source in sources.values():
        if isinstance(source, OfCompartments):
            return source.series
    given = data if isinstance(data, Mapping) else {"cases": data}
    if not (panels := {key: x for key, x in given.items() if isinstance(x, Data)}):
        raise ValueError("Pass the epidemic models and the Events that were compared.")
    return panels


def _predictor(source: Any, panels: Panels, grids: Mapping[Any, FloatArray]) -> Predictor:
    if isinstance(source, EventModel):
        key = next(iter(panels))
        return OfEventModel(source, key, grids[key][-1])
    if source is None:
        raise NotImplementedError("it has no observed variable to simulate")
    return OfPlainModel.of(source, panels) if isinstance(source, pm.Model) else source


def _predicted(
    predictor: Predictor,
    sample: Callable[[], xr.Dataset],
    panels: Panels,
    bands: str,
    rng: np.random.Generator,
) -> Draws:
    def batch() -> Draws:
        seen = (predictor.ahead if bands == "ahead" else predictor.replicate)(sample(), rng)
        if isinstance(predictor, OfCompartments) and predictor.series != panels:
            names = {key: _key_of(series, panels) for key, series in predictor.series.items()}
            seen = {names[key]: rows for key, rows in seen.items() if names[key] is not None}
        if not seen:
            raise NotImplementedError("none of its observed variables holds the data of a series")
        return seen

    seen = batch()
    if bands != "took_off":
        return seen
    first = next(key for key in panels if key in seen)
    series, wanted, kept = panels[first], len(seen[first]), Draws({key: [] for key in seen})
    are_times = isinstance(series, Events) and series.times is not None
    least = _TAKE_OFF * (len(series) if are_times else values_of(series).sum())
    for attempt in range(_MOST_BATCHES):
        seen = batch() if attempt else seen
        for i, row in enumerate(seen[first]):
            is_timed = are_times or isinstance(predictor, OfEventModel)
            if (np.isfinite(row).sum() if is_timed else row.sum()) >= least:
                for key, rows in kept.items():
                    rows.append(seen[key][i])
        if len(kept[first]) >= wanted / 2:
            break
    if not kept[first]:
        raise NotImplementedError(f"none of its {_MOST_BATCHES * wanted} outbreaks took off")
    return kept


def _key_of(series: Data, panels: Panels) -> Any:
    return next((key for key, other in panels.items() if other == series), None)


def _posterior(result: Any, name: str, rng: np.random.Generator) -> xr.Dataset:
    """For a costly likelihood, from the points that checked its fit, which are enough for a band.

    Full chains of draws would take as many calls again as the comparison did.
    """
    component = None
    with suppress(RuntimeError, AttributeError):  # a result from a file or a study holds no fit
        component = result._source(name).fit.component
    if (
        result.reliable
        and isinstance(component, AdaptedModel)
        and component.whole.density.black_box
    ):
        x = component.trial.resampled(_ROUGH_DRAWS, rng)
        return component.in_own_terms(x, 1, rng)["posterior"]
    return trace_groups(result.posterior(name))["posterior"]


def _sample(result: Any, name: str, draws: int, rng: np.random.Generator) -> xr.Dataset:
    posterior = _posterior(result, name, rng)
    chains, length = posterior.sizes.get("chain", 1), posterior.sizes.get("draw", 1)
    chain, draw = np.divmod(rng.integers(chains * length, size=draws), length)
    rows = xr.Dataset({"chain": ("sample", chain), "draw": ("sample", draw)})
    picked = posterior.isel({dim: rows[dim].variable for dim in rows}, missing_dims="ignore")
    return picked.assign_coords(sample=np.arange(draws)).transpose("sample", ...)


def _grid(series: Data, starts: list[float], cumulative: bool) -> FloatArray:
    if isinstance(series, Prevalence):
        return series.times[~np.isnan(series.values)]
    if not cumulative:
        return np.asarray(series.edges)
    lower, upper = series._bounds()
    first = min(*starts, lower[0]) if starts else min([0.0, *lower[:1]])
    last = upper[-1] + 0.1 * (upper[-1] - first) if series.end is None else series.end
    return np.linspace(first, last, _POINTS)


def _curves(
    seen: list[np.ndarray], is_timed: bool, series: Data, grid: FloatArray, cumulative: bool
) -> Any:
    """One row for each draw. Intervals that were not watched add no case, as in the data."""
    if isinstance(series, Prevalence):
        return seen
    if series.counts is None:
        return [_up_to(times, grid) for times in seen]
    edges, watched = np.asarray(series.edges), ~np.isnan(series.counts)
    if is_timed:
        if cumulative and watched.all():
            return [_up_to(times, grid) for times in seen]
        seen = [np.diff(_up_to(times, edges))[watched] for times in seen]
    counts = np.full((len(seen), watched.size), np.nan)
    counts[:, watched] = seen
    if not cumulative:
        return counts
    return [np.interp(grid, edges, np.nancumsum([0, *row]), right=np.nan) for row in counts]


def _draw(
    ax: Any,
    series: Data,
    grid: FloatArray,
    curves: Mapping[str, Any],
    colours: Mapping[str, str],
    cumulative: bool,
) -> None:
    tallest = 1.0
    for name, rows in curves.items():
        low, middle, high = np.quantile(rows, [0.05, 0.5, 0.95], axis=0)
        at = grid if middle.size == grid.size else (grid[1:] + grid[:-1]) / 2
        ax.plot(at, middle, label=name, color=colours[name])
        ax.fill_between(at, low, high, color=colours[name], alpha=0.2, linewidth=0)
        tallest = max(tallest, np.nanmax(high))
    highest = _draw_data(ax, series, grid, cumulative)
    ax.set_ylim(0, 1.05 * np.clip(tallest, highest, 3 * highest + 10))
    ax.set_xlabel("time" if series.origin is None else f"days from {series.origin.date()}")


def _draw_data(ax: Any, series: Data, grid: FloatArray, cumulative: bool) -> float:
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
