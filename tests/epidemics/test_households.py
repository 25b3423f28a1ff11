"""Final sizes in households, against Ball's equations in arithmetic of 150 digits."""

from decimal import Decimal, localcontext
from math import comb

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from reference import compartments
from scipy import stats

import pymc_mixbf as mbf
from pymc_mixbf import epidemics as ep
from pymc_mixbf.epidemics._households import final_size_chances

pytestmark = pytest.mark.usefixtures("no_compiling")


def exact_chances(size, community, within, shape):
    with localcontext(prec=150):
        spared, within, shape = 1 - Decimal(community), Decimal(within), Decimal(shape)
        chances = []
        for k in range(size + 1):
            force = within * (size - k)
            escape = (-force).exp() if shape.is_infinite() else (1 + force / shape) ** -shape
            earlier = sum(
                comb(size - j, k - j) * p * escape ** (k - j) for j, p in enumerate(chances)
            )
            chances.append(comb(size, k) * spared ** (size - k) * escape**k - earlier)
        return np.array(chances, float)


@pytest.mark.parametrize("shape", [0.01, 0.6, 1.0, 7.5, 1e7, np.inf])
def test_large_households_keep_their_digits(shape):
    community, within = pt.dscalars(2)
    sizes = np.array([1, 4, 15, 30])
    graph = final_size_chances(sizes, community, within, shape)
    for point in [(1e-3, 1e-3), (0.2, 0.3), (0.9, 0.02), (0.05, 3.0), (0.3, 0.0)]:
        table = graph.eval(dict(zip((community, within), point, strict=True)))
        for size, row in zip(sizes.tolist(), table, strict=True):
            assert row[: size + 1] == pytest.approx(exact_chances(size, *point, shape), 1e-8, 0)
            assert not row[size + 1 :].any()


def test_tecumseh_matches_quadrature():
    names = "tecumseh_reed_frost", "tecumseh_no_spread"

    def binomial(table):
        cells = table.T.stack()
        size, infected = np.repeat(cells.index.to_frame().to_numpy(), cells, axis=0).T
        pm.Binomial("cases", size, pm.Beta("chance", 1, 1), observed=infected)

    models = {name: compartments.model(name) for name in names} | {"binomial": binomial}
    result = mbf.compare(models, mbf.datasets.tecumseh(), random_seed=1, progressbar=False, cores=1)
    spread, none = (compartments.CASES[name]["log_marginal"] for name in names)
    for other, expected in ((names[0], spread - none), ("binomial", 0)):
        error = result.mcse(other, names[1])
        assert error < 0.02
        assert result.log_bf(other, names[1]) == pytest.approx(expected, abs=4 * error + 1e-4)


def test_simulated_households_have_the_exact_law():
    with pm.Model():
        table = {1: [1, 0], 3: [0, 0, 1, 0]}
        variable = ep.FinalSizes("y", community=0.3, within=0.8, shape=2, observed=table)
    draws = pm.draw(variable, 4000, random_seed=1)
    for column, size in zip(draws.T, table, strict=True):
        expected = 4000 * exact_chances(size, 0.3, 0.8, 2)
        assert stats.chisquare(np.bincount(column), expected).pvalue > 0.001


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"community": 1.5}, "community must be a chance"),
        ({"within": -1}, "within must be"),
        ({"shape": 0}, "shape must be a positive"),
        ({"observed": {2: [3, 1]}}, "needs 3"),
        ({"observed": {1: [3, 1, 1]}}, "at most 1 people"),
        ({"observed": {1: [3, 0.5]}}, "whole number of households"),
        ({"observed": {31: [1] * 32}}, "1 to 30"),
        ({"observed": {1: [0, 0]}}, "0 households"),
        ({"observed": "table.csv"}, "must map each size"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pm.Model(), pytest.raises(mbf.ModelError, match=message):
        ep.FinalSizes("y", **{"community": 0.1, "observed": {1: [3, 1]}} | arguments)
