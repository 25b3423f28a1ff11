"""Hypotheses that restrict one model's parameters to a region.

The restricted model's prior is the whole model's, cut to the region. Its Bayes factor is then the
region's posterior chance over its prior chance (Klugkist, Kato and Hoijtink, 2005).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_mixbf._errors import ModelError
from pymc_mixbf._progress import listed
from pymc_mixbf._records import BoolArray
from pymc_mixbf._results import tables
from pymc_mixbf._results.contrasts import Figure
from pymc_mixbf._results.display import Table
from pymc_mixbf._results.rounding import probability_text

Test = Callable[[xr.Dataset], Any]

CHAINS = 32  # independent, so that their spread gives the error, to within an eighth
_LEAST_LENGTH, _USUAL_LENGTH = 128, 4096  # of a chain; the latter finds a chance of 1/2 to 0.3%
_MOST_NUMBERS = 20_000_000  # in the draws, unless more are asked for: 160 MB
_ROUNDED = 0.005  # share of a region's draws that rounding may move across its edge
_UNSEEN = 3.0  # if none of n draws is in a region, its chance is below 3 / n, with 95% confidence


def check_tests(tests: Mapping[str, Test]) -> None:
    if not isinstance(tests, Mapping) or not tests or not all(map(callable, tests.values())):
        raise TypeError(
            "The hypotheses must map each label to a function of the draws, such as "
            '{"positive": lambda draws: draws["effect"] > 0}.'
        )


def chain_length(draws: int | None, example: xr.Dataset) -> int:
    """For `draws` in all, or by default as many as are quick to make and fit in memory."""
    if draws is None:
        size = sum(array[0, 0].size for array in example.values())
        return int(np.clip(_MOST_NUMBERS / CHAINS / max(size, 1), _LEAST_LENGTH, _USUAL_LENGTH))
    if isinstance(draws, bool) or not isinstance(draws, int | np.integer) or draws < 1:
        raise ValueError(f"draws must be a positive whole number, not {draws!r}.")
    return max(math.ceil(draws / CHAINS), _LEAST_LENGTH)


@dataclass(frozen=True)
class Chance:
    """The share of the draws in a region, with its standard error."""

    share: float
    error: float
    least: float  # what a region with no draw may still have

    @classmethod
    def of(cls, inside: BoolArray, effective: float) -> "Chance":
        shares = inside.mean(axis=1)
        error = shares.std(ddof=1) / np.sqrt(len(shares))
        return cls(float(shares.mean()), float(error), min(_UNSEEN / effective, 0.5))

    @property
    def log(self) -> Figure:
        if self.share == 0:
            return Figure(math.log(self.least), bound="<")
        return Figure(math.log(self.share), self.error / self.share or self.least / _UNSEEN)

    @property
    def log_odds(self) -> Figure:
        if self.share in (0, 1):
            odds = math.log(self.least / (1 - self.least))
            return Figure(odds, bound="<") if self.share == 0 else Figure(-odds, bound=">")
        p = self.share
        return Figure(math.log(p / (1 - p)), self.error / (p * (1 - p)))


def _difference(a: Figure, b: Figure) -> Figure:
    sides = {a.bound, {"<": ">", ">": "<", "": ""}[b.bound]} - {""}
    if len(sides) > 1:
        return Figure(np.nan)
    return Figure(a.value - b.value, math.hypot(a.error, b.error), "".join(sides))


def _effective_draws(draws: xr.Dataset) -> float:
    """The fewest over the variables, for the chance that the first entry is above its median."""
    counts = [float(draws.sizes["chain"] * draws.sizes["draw"])]
    for array in draws.values():
        x = array.to_numpy().reshape(*array.shape[:2], -1)[..., :1].sum(axis=-1)
        chance = Chance.of(x > np.median(x), 1)
        if chance.error > 0:
            counts.append(chance.share * (1 - chance.share) / chance.error**2)
    return min(counts)


def _inside(label: str, test: Test, draws: xr.Dataset) -> BoolArray:
    try:
        found = test(draws.copy())
    except Exception as error:
        raise ValueError(
            f"The test of {label!r} raised {type(error).__name__}: {error}. It is given an "
            f"xarray.Dataset of {list(draws)}; join conditions with & and |."
        ) from error
    if isinstance(found, xr.DataArray) and set(found.dims) == {"chain", "draw"}:
        found = found.transpose("chain", "draw")
    inside = np.asarray(None if isinstance(found, xr.Dataset) else found)
    if inside.dtype != bool or inside.shape != (draws.sizes["chain"], draws.sizes["draw"]):
        raise ValueError(
            f"The test of {label!r} must give one boolean for each chain and draw, but gave "
            f"{inside.dtype} over {getattr(found, 'dims', inside.shape)}. Reduce any other "
            "dimension, as with .all(dim)."
        )
    return inside


def _check_defined(
    name: str, label: str, test: Test, priors: Sequence[xr.Dataset], posterior: xr.Dataset
) -> None:
    """A region has a prior chance only if no variable with an improper prior can change it."""
    lacking = [
        str(key)
        for key in posterior
        if key not in priors[0]
        or not all(priors[0][key].equals(other[key]) for other in priors[1:])
    ]
    if not lacking:
        return
    _inside(label, test, posterior)  # which raises if the test itself is at fault
    with suppress(ValueError):
        first, *others = (_inside(label, test, prior) for prior in priors)
        if first.all() or not first.any():  # then agreement shows nothing, so it must not use them
            _inside(label, test, priors[0].drop_vars(lacking, errors="ignore"))
        if all(
            (first != other).mean() < _ROUNDED * min(first.mean(), 1 - first.mean()) + 1e-12
            for other in others
        ):
            return
    raise ModelError(
        f"The test of {label!r} depends on a variable of model {name!r} that has an improper "
        f"prior, or is made from one: {listed(lacking)}. So its region has no prior chance. Test "
        "a standardised effect, or only signs and orders, or give those variables proper priors."
    )


def table(
    name: str,
    tests: Mapping[str, Test],
    priors: Sequence[xr.Dataset],
    posterior: xr.Dataset,
    warnings: Sequence[str],
) -> Table:
    sides, rows = [(draws, _effective_draws(draws)) for draws in (priors[0], posterior)], {}
    for label, test in tests.items():
        _check_defined(name, label, test, priors, posterior)
        before, after = (Chance.of(_inside(label, test, draws), n) for draws, n in sides)
        odds = _difference(after.log_odds, before.log_odds)
        rows[label] = {
            **tables.bf_cells(_difference(after.log, before.log)),
            **tables.bf_cells(odds, "_complement"),
            "prior": (before.share, probability_text(before.log)),
            "posterior": (after.share, probability_text(after.log)),
        }
    legend = (
        f"Bayes factors are of each restricted model over {name!r}, and over its complement. prior "
        "and posterior are the chances of its region. mcse is the standard error of the log, from "
        "Monte Carlo alone."
    )
    if any(np.isnan(row["mcse_complement"][0]) for row in rows.values()):
        legend += " A region with no draw gives only a bound: pass more draws to tighten it."
    return tables.table(rows, warnings, legend)
