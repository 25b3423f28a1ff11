"""Default comparisons against exact answers: within 4 MCSE, and with a small MCSE."""

from itertools import combinations
from math import factorial

import numpy as np
import pytest

import pymc_mixbf as mbf
from pymc_mixbf._proposals.sources import modes
from tests.reference.catalogue import SETS, problem

LIMITS = dict.fromkeys(SETS["reference"], 0.015) | {"pines": 0.002}
ROUNDING = 1e-7  # of the stored answers


@pytest.mark.parametrize(
    "name", [n for key in SETS if key not in ("deceptive", "hard") for n in SETS[key]]
)
def test_default_comparison(name):
    models, data, truth = problem(name)
    result = mbf.compare(models, data, random_seed=1, cores=1, progressbar=False)

    assert result.reliable
    for a, b in combinations(truth, 2):
        error = result.mcse(a, b)
        assert 0 < error < LIMITS.get(name, 0.05)
        assert result.log_bf(a, b) == pytest.approx(truth[a] - truth[b], abs=4 * error + ROUNDING)
    errors = result.summary()["log_marginal_mcse"]
    for a, exact in truth.items():
        assert result.log_marginal[a] == pytest.approx(exact, abs=4 * errors[a] + ROUNDING)
    assert np.isfinite(result.diagnostics["check_log_marginal"]).all()


@pytest.mark.parametrize(("components", "finds_modes"), [(2, True), (3, False)])
def test_one_labelling_is_kept(components, finds_modes, monkeypatch):
    if not finds_modes:
        monkeypatch.setattr(modes, "_MOST_PASSES", 1)
    models, _, truth = problem("switching_labels", components=components)
    result = mbf.compare(models, random_seed=1, cores=1, progressbar=False)
    error = result.mcse(*models)
    assert error < 0.01
    assert result.log_bf(*models) == pytest.approx(np.subtract(*truth.values()), abs=4 * error)
    assert f"one of {factorial(components)} labellings" in result.diagnostics["alignment"].iloc[0]


def test_a_long_chain_of_latent_values():
    models, _, truth = problem("stochastic_volatility", length=600)
    result = mbf.compare(models, random_seed=1, cores=1, progressbar=False)
    error = result.mcse(*models)
    assert error < 0.03
    assert result.log_bf(*models) == pytest.approx(np.subtract(*truth.values()), abs=4 * error)


@pytest.mark.parametrize(("origin", "unit"), [(50000.0, 8000.0), (0.01, 0.002)])
def test_a_series_in_its_own_units(origin, unit):
    models, y, truth = problem("random_walk", length=100, origin=origin, unit=unit)
    result = mbf.compare(models, y, random_seed=1, cores=1, progressbar=False)
    error = result.mcse(*models)
    assert result.reliable
    assert error < 0.005
    assert result.log_bf(*models) == pytest.approx(np.subtract(*truth.values()), abs=4 * error)
