"""How many were infected in each household, by the end of an epidemic.

The usual triangular system for these chances (Ball 1986) has terms of both signs, and loses all its
digits in large households with little spread. Here every term is positive: the infectives take
turns at the susceptibles who are left, and a household is done when all have had their turn.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable
from scipy.special import comb

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import IntArray
from pymc_mixbf.epidemics._checks import is_number
from pymc_mixbf.epidemics._ranges import CHANCE, POSITIVE, RATE
from pymc_mixbf.epidemics._variables import enclosing_model, observe

_RULE = "0 <= community <= 1, within >= 0 and shape > 0"
_LARGEST = 30  # the quadrature is tested up to it, and the work grows as its cube
_MOST_HOUSEHOLDS = 100_000  # each is one observed value
# The trapezoid rule in the log of the infectious period, in units of its spread. Its steps lengthen
# to the left, where short periods have a long tail. The relative error is below 1e-8.
_GRID = np.arange(-17.0, 10.0, 0.15)
_STRETCH = np.exp(-(_GRID + 10) / 2)
_NODES, _WIDTHS = _GRID - _STRETCH, 1 + _STRETCH / 2


def FinalSizes(
    name: str, *, community: Any, within: Any = 0, shape: Any = 1, observed: Any
) -> Variable:
    """Observe how many were infected in each of many independent households.

    Each parameter may be a number or a PyMC expression. A household may have up to 30 people.

    Parameters
    ----------
    name
        Of the observed variable, which holds one number for each household, in the table's order.
        So the likelihood has no multinomial coefficient.
    community
        Each person's chance of being infected from outside the household.
    within
        The rate at which one infective infects each housemate, over a period of mean 1.
    shape
        Of that period's Gamma distribution. ``np.inf`` is the Reed-Frost model, in which the
        chance of escaping one infective is ``exp(-within)``.
    observed
        ``observed[n][k]`` is how many households of `n` susceptibles had `k` infected: a mapping
        from sizes to lists, or a DataFrame with a column for each size.
    """
    enclosing_model("FinalSizes", name)
    community = CHANCE.checked("community", community)
    within, shape = RATE.checked("within", within), POSITIVE.checked("shape", shape)
    sizes, infected = _households(observed)
    distinct, rows = np.unique(sizes, return_inverse=True)
    chances = final_size_chances(distinct, community, within, shape)
    valid = pt.ge(community, 0) & pt.le(community, 1) & pt.ge(within, 0) & pt.gt(shape, 0)
    return observe(name, FinalSizesRV(), [chances, rows, valid], infected)


class FinalSizesRV(RandomVariable):
    """The number infected in each household, from its row of one table of chances."""

    name = "final_sizes"
    signature = "(s,k),(),()->()"
    dtype = "int64"
    _print_name = ("FinalSizes", r"\operatorname{FinalSizes}")

    def rng_fn(
        self, rng: np.random.Generator, chances: Any, rows: IntArray, valid: Any, size: Any
    ) -> Any:
        if not np.all(valid):
            raise ValueError(f"FinalSizes needs {_RULE}. Restrict the priors.")
        shape = np.broadcast_shapes(chances.shape[:-2], rows.shape) if size is None else size
        totals = np.broadcast_to(np.cumsum(chances, axis=-1), (*shape, *chances.shape[-2:]))
        own = np.take_along_axis(totals, np.broadcast_to(rows, shape)[..., None, None], -2)
        return (own < rng.random((*shape, 1, 1)) * own[..., -1:]).sum(axis=(-2, -1))


@_logprob.register(FinalSizesRV)
def _log_chance(op: FinalSizesRV, values: Any, *inputs: Any, **kwargs: Any) -> Variable:
    (value,), (chances, rows, valid) = values, inputs[2:]
    table = chances.squeeze(tuple(range(chances.ndim - 2)))  # PyMC adds the households' axis
    inside = pt.clip(value, 0, table.shape[1] - 1)
    log_chance = pt.switch(pt.eq(value, inside), pt.log(table[rows, inside]), -np.inf)
    return check_parameters(log_chance, valid, msg=_RULE)


def final_size_chances(sizes: IntArray, community: Any, within: Any, shape: Any) -> Variable:
    """The chance of each number infected (columns) in a household of each size (rows)."""
    left, most = np.arange(sizes.max() + 1), int(sizes.max())
    infected, community = sizes[:, None] - left, pt.as_tensor(community, dtype="float64")
    # By the number still susceptible: first, after infection from outside.
    mass = comb(sizes[:, None], left) * _power(community, infected) * _power(1 - community, left)
    turn = None if most == 1 or (is_number(within) and within == 0) else _turn(most, within, shape)
    ended = []
    for turns in range(most + 1):
        ended.append((mass * (infected == turns)).sum(axis=1))
        if turn is not None and turns < most - 1:
            mass = (mass * (infected > turns)) @ turn
    return pt.stack(ended, axis=1)


def _power(base: Variable, exponent: IntArray) -> Variable:
    """1 where the exponent is not positive, with a gradient that is finite at a base of 0."""
    return pt.switch(exponent > 0, base ** np.maximum(exponent, 1), 1.0)


def _turn(most: int, within: Any, shape: Any) -> Variable:
    """The chance that one infective leaves so many susceptible (column) of so many (row)."""
    before, after = np.tril_indices(most, -1)
    hit, left, within = before - after, np.arange(most + 1), pt.as_tensor(within, dtype="float64")
    if isinstance(shape, float) and shape == np.inf:
        spared, struck = pt.exp(-within * left), (-pt.expm1(-within)) ** hit
    else:
        # Given that `after` people are spared, the period is Gamma(shape) over a higher rate. One
        # power of it is taken from the integrand, so that even a tiny shape has a smooth density.
        shape = pt.as_tensor(shape, dtype="float64")
        spared = pt.exp(-shape * pt.log1p(within * left / shape))
        log_period = _NODES / pt.sqrt(shape + 1)
        weight = _WIDTHS * pt.exp((shape + 1) * (log_period - pt.expm1(log_period)))
        period = (shape + 1) * pt.exp(log_period)
        infects = -pt.expm1(-(within / (shape + within * left[:-1]))[:, None] * period)
        struck = infects[after] ** hit[:, None] @ (weight / weight.sum() * shape / period)
    place = np.zeros((most + 1, most + 1), np.int64)
    place[before, after] = 1 + np.arange(before.size)
    return comb(left[:, None], left) * spared * pt.concatenate([[1.0], struck])[place]


def _households(observed: Any) -> tuple[IntArray, IntArray]:
    """The size of each household, and how many in it were infected."""
    if isinstance(observed, pd.DataFrame):
        observed = {size: observed[size] for size in observed}
    elif isinstance(observed, list | tuple | np.ndarray):
        observed = dict(enumerate(observed))
    if not isinstance(observed, Mapping):
        raise ModelError(
            "observed must map each size of household to how many had 0, 1, ... infected, such "
            f"as {{2: [87, 14, 4]}}, not be a {type(observed).__name__}."
        )
    cells = [cell for size, row in observed.items() for cell in _cells(size, row)]
    total = sum(count for _, _, count in cells)
    if not 0 < total <= _MOST_HOUSEHOLDS:
        raise ModelError(f"observed has {total:,} households, not 1 to {_MOST_HOUSEHOLDS:,}.")
    sizes, infected, counts = np.array(sorted(cells)).T
    return np.repeat(sizes, counts), np.repeat(infected, counts)


def _cells(key: Any, row: Any) -> list[tuple[int, int, int]]:
    """A row may be padded with zeros or NaN, as a rectangular table is."""
    size = _whole(key)
    labelled = isinstance(row, Mapping | pd.Series)
    if size is None or not (labelled or np.ndim(row) == 1):
        raise ModelError(
            f"observed[{key!r}] must be a list of how many households of that whole size had 0, "
            "1, ... infected."
        )
    cells = []
    for label, value in row.items() if labelled else enumerate(row):
        infected, count = _whole(label), _whole(value)
        if infected is not None and (count == 0 or (infected > size and pd.isna(value))):
            continue
        if infected is None or count is None or infected > size:
            raise ModelError(
                f"observed[{key!r}][{label!r}] is {value!r}. It must be a whole number of "
                f"households, and at most {size} people in them can be infected."
            )
        cells.append((size, infected, count))
    if cells and not labelled and len(row) <= size:
        raise ModelError(
            f"observed[{key!r}] has {len(row)} numbers, and needs {size + 1}: the households with "
            f"0 to {size} infected. Leave out neither those with no case nor a last zero."
        )
    if cells and not 1 <= size <= _LARGEST:
        raise ModelError(f"Households may have 1 to {_LARGEST} susceptibles, not {size}.")
    return cells


def _whole(value: Any) -> int | None:
    if isinstance(value, str) and value.isdecimal():  # as JSON and CSV files give the sizes
        return int(value)
    return int(value) if is_number(value) and value >= 0 and not value % 1 else None
