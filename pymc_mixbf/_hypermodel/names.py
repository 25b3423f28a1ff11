"""The names of the models' variables in the hypermodel: ``model::variable``."""

import re
from collections.abc import Collection, Sequence

import xarray as xr


def unique(name: str, taken: Collection[str]) -> str:
    candidates = (name if count == 1 else f"{name}_{count}" for count in range(1, len(taken) + 2))
    return next(candidate for candidate in candidates if candidate not in taken)


def prefixes(labels: Sequence[str]) -> list[str]:
    """A plain word for each model, which netCDF can hold."""
    taken = ["shared", "standardised"]
    for label in labels:
        taken.append(unique(re.sub(r"\W+", "_", label).strip("_") or "model", taken))
    return taken[2:]


def qualified(draws: xr.Dataset, prefix: str) -> xr.Dataset:
    names = [name for name in draws.variables if name not in ("chain", "draw")]
    return draws.rename({name: f"{prefix}::{re.sub('[/,]', '_', str(name))}" for name in names})
