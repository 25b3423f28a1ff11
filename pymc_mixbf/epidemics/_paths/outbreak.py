"""An SIR model with its data, and the density of one path of the outbreak.

A path gives each infected person an infection and a removal time. The `n` cases come first, in the
order of the data. After them come, in no order, the *hidden*: those still infectious at the end of
observation. With `m` infected in all, the density is

    prod(beta S I / scale) exp(-beta pressure / scale) prod(f(removal - infection)),

where the first product is over all infections but the first, `pressure` is the integral of S I,
and `f` is the Gamma density. Both rates have Gamma priors, and are integrated out.

Under exponential periods a hidden person's removal is censored at the end. Under other shapes it
is missing data like the rest, which keeps the rate conjugate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_mixbf._jit import kernel, vector_kernel
from pymc_mixbf._records import FloatArray, IntArray

MOST_HIDDEN = 5000  # every path has room for this many, and an update's cost grows with them


class Outbreak(NamedTuple):
    """What the kernels know of the model and the data."""

    lower: FloatArray  # each case's removal lies in (lower, upper], or is `upper` if `exact`
    upper: FloatArray
    exact: bool
    start: float  # -inf under a flat prior
    end: float
    population: float
    scale: float
    shape: float
    beta_prior: tuple[float, float]
    rate_prior: tuple[float, float]
    # By the number hidden, up to the most there can be:
    periods: FloatArray  # how many periods are not censored
    log_constant: FloatArray  # the factors of the density that depend on nothing else

    @property
    def cases(self) -> int:
        return self.upper.size

    @property
    def most_hidden(self) -> int:
        return self.periods.size - 1

    @property
    def fixed_start(self) -> bool:
        return bool(np.isfinite(self.start))

    @property
    def span(self) -> float:
        """A time scale: the stretch that the data cover, or else the prior's infectious period."""
        first = self.start if self.fixed_start else self.lower[0]
        return self.end - first or self.shape * self.rate_prior[1] / self.rate_prior[0]


@dataclass(frozen=True)
class Paths:
    """Several paths, one to a row. Entries beyond a row's `size` mean nothing."""

    infection: FloatArray
    removal: FloatArray
    size: IntArray

    def __len__(self) -> int:
        return self.size.size

    def __getitem__(self, rows: IntArray) -> "Paths":
        return Paths(self.infection[rows], self.removal[rows], self.size[rows])

    @property
    def used(self) -> np.ndarray:
        return np.arange(self.infection.shape[1]) < self.size[:, None]

    @staticmethod
    def join(parts: list["Paths"]) -> "Paths":
        fields = zip(*((p.infection, p.removal, p.size) for p in parts), strict=True)
        return Paths(*map(np.concatenate, fields))


def size_terms(
    cases: int,
    most_hidden: int,
    population: int,
    scale: float,
    shape: float,
    beta_prior: tuple[float, float],
    rate_prior: tuple[float, float],
) -> tuple[FloatArray, FloatArray]:
    """`periods` and `log_constant` of an `Outbreak` whose cases are told apart."""
    infected = np.maximum(cases + np.arange(most_hidden + 1), 1)
    periods = np.full(infected.size, float(cases)) if shape == 1 else infected.astype(float)
    susceptible = np.log((population - np.arange(1.0, infected[-1])) / scale)
    log_constant = np.append(0.0, np.cumsum(susceptible))[infected - 1] - periods * gammaln(shape)
    for (a, b), events in ((beta_prior, infected - 1), (rate_prior, shape * periods)):
        log_constant += a * np.log(b) - gammaln(a) + gammaln(a + events)
    return periods, log_constant


@kernel
def measure(
    infection: FloatArray,
    removal: FloatArray,
    size: int,
    end: float,
    population: float,
    level: FloatArray,
) -> tuple[float, float, float]:
    """The sum of log I over the infections, how many of them have I = 0, and the pressure.

    Fills `level` with I just before each infection. O(m log m).
    """
    order = np.argsort(infection[:size])
    exits = np.argsort(removal[:size])
    log_level = sourceless = pressure = 0.0
    now, removed = infection[order[0]], 0
    for infected in range(size + 1):
        until = infection[order[infected]] if infected < size else end
        while removed < infected and removal[exits[removed]] <= until:
            time = removal[exits[removed]]
            pressure += (population - infected) * (infected - removed) * (time - now)
            now, removed = time, removed + 1
        pressure += (population - infected) * (infected - removed) * (until - now)
        now = until
        if infected < size:
            level[order[infected]] = infected - removed
            log_level += np.log(max(infected - removed, 1))
            sourceless += infected == removed
    return log_level, sourceless, pressure


@vector_kernel
def change(
    infection: FloatArray,
    removal: FloatArray,
    level: FloatArray,
    size: int,
    old_from: float,
    old_to: float,
    new_from: float,
    new_to: float,
) -> tuple[float, float, float, float]:
    """What the others feel when one person's infectious spell is replaced. O(m).

    Returns the ratio of their products of I, the change in how many have I = 0, the change in the
    pressure between them and that person, and I just before the new infection.
    """
    ratio, sourceless, pressure, own = 1.0, 0.0, 0.0, 0.0
    for k in range(size):
        i, r, before = infection[k], removal[k], level[k]
        after = before + _inside(i, new_from, new_to) - _inside(i, old_from, old_to)
        ratio *= (after if after > 1.0 else 1.0) / (before if before > 1.0 else 1.0)
        sourceless += (1.0 if after < 0.5 else 0.0) - (1.0 if before < 0.5 else 0.0)
        pressure += _least(new_to, i) + _least(new_from, r) - 2.0 * _least(new_from, i)
        pressure -= _least(old_to, i) + _least(old_from, r) - 2.0 * _least(old_from, i)
        own += _inside(new_from, i, r)
    return ratio, sourceless, pressure, own


@vector_kernel
def relevel(
    infection: FloatArray,
    level: FloatArray,
    size: int,
    old_from: float,
    old_to: float,
    new_from: float,
    new_to: float,
) -> None:
    """Carry out on `level` the replacement that `change` weighed."""
    for k in range(size):
        i = infection[k]
        level[k] += _inside(i, new_from, new_to) - _inside(i, old_from, old_to)


@vector_kernel
def _inside(time: float, lower: float, upper: float) -> float:
    return 1.0 if (lower < time) & (time < upper) else 0.0


@vector_kernel
def _least(a: float, b: float) -> float:
    return a if a < b else b


def rate_conditionals(outbreak: Outbreak, paths: Paths) -> tuple[FloatArray, FloatArray]:
    """The Gamma (shape, rate) of beta and of the periods' rate given each path: two (2, paths)."""
    level = np.empty(paths.infection.shape[1])
    pressure = np.array(
        [
            measure(i, r, size, outbreak.end, outbreak.population, level)[2]
            for i, r, size in zip(paths.infection, paths.removal, paths.size, strict=True)
        ]
    )
    duration = np.sum(paths.removal - paths.infection, axis=1, where=paths.used)
    periods = outbreak.periods[paths.size - outbreak.cases]
    (a, b), (c, d) = outbreak.beta_prior, outbreak.rate_prior
    beta = np.array([a + paths.size - 1, b + pressure / outbreak.scale])
    return beta, np.array([c + outbreak.shape * periods, d + duration])
