"""Example 3 of O'Neill and Kypraios: a Poisson process against a linear birth process.

Each model returns its log-likelihood, which depends on the event times through their sum alone.
"""

import math
from typing import NamedTuple

import pymc as pm

import pymc_mixbf as mbf


class Row(NamedTuple):
    n: int  # events, seen between time 0 and `end`
    end: float
    total: float  # the sum of their times
    theta: float  # the rate of the exponential priors

    @property
    def exposure(self):
        """The time lived by all the individuals of the birth process."""
        return (self.n + 1) * self.end - self.total

    @property
    def exact_bf(self):
        ratio = (self.exposure + self.theta) / (self.end + self.theta)
        return ratio ** (self.n + 1) / math.factorial(self.n)


ROWS = [Row(5, 10, 36, 1), Row(5, 10, 36, 0.01), Row(5, 10, 25, 1), Row(10, 20, 150, 1)]


def poisson(row):
    rate = pm.Exponential("rate", row.theta)
    return row.n * pm.math.log(rate) - rate * row.end


def birth(row):
    rate = pm.Exponential("rate", row.theta)
    return math.lgamma(row.n + 1) + row.n * pm.math.log(rate) - rate * row.exposure


def paper_way(row, draws=10_000, **options):
    """A uniform prior on alpha, allocation variables and Gamma full conditionals."""

    def update(exposure):
        return lambda values, rng: {"rate": rng.gamma(row.n + 1) / (exposure + row.theta)}

    return mbf.compare(
        [poisson, birth],
        row,
        align=False,
        alpha_prior=[1, 1],
        sampler="gibbs",
        step=lambda hypermodel: {"poisson": update(row.end), "birth": update(row.exposure)},
        draws=draws,
        **options,
    )


def default_way(row, **options):
    return mbf.compare([poisson, birth], row, **options)


if __name__ == "__main__":
    for row in ROWS:
        print(f"{row}: exactly {row.exact_bf:.3f}")
        # Under the wide prior an idle rate seldom fits the data, so the chain needs to be longer.
        chain = paper_way(
            row, 10_000 if row.theta == 1 else 50_000, random_seed=1, progressbar=False
        )
        default = default_way(row, random_seed=1, progressbar=False)
        for title, result in [("the paper's way", chain), ("the default way", default)]:
            bf = result.bf("poisson", "birth")
            print(f"  {title}: {bf:.3f} ± {bf * result.mcse('poisson', 'birth'):.2g}")
