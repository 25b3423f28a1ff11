"""Posterior draws of scalars, as the groups of a trace."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from pymc_mixbf._records import FloatArray, Groups, IntArray
from pymc_mixbf.epidemics._paths.outbreak import Outbreak


def sir_variables(
    outbreak: Outbreak, beta: FloatArray, rate: FloatArray, infected: IntArray, start: FloatArray
) -> dict[str, np.ndarray]:
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):  # a vague prior reaches 0
        period = outbreak.shape / rate
        r0 = beta * period * (outbreak.population - 1) / outbreak.scale
    values = {"beta": beta, "rate": rate, "infectious_period": period, "R0": r0}
    return {**values, "infected": infected} | ({} if outbreak.fixed_start else {"start": start})


def posterior_groups(values: Mapping[str, np.ndarray], chains: int) -> Groups:
    """From flat arrays that hold one chain after another."""
    posterior = xr.Dataset(
        {name: (("chain", "draw"), x.reshape(chains, -1)) for name, x in values.items()}
    )
    index = {str(dim): np.arange(size) for dim, size in posterior.sizes.items()}
    return {"posterior": posterior.assign_coords(index)}
