"""Default comparisons against exact answers: within 4 MCSE, and with a small MCSE."""

from itertools import combinations
from math import factorial

import numpy as np
import pytest

import pymc_mixbf as mbf
from pymc_mixbf._proposals import choose
from pymc_mixbf._proposals.affine import Affine
from pymc_mixbf._proposals.conditional.kind import Steadiest
from pymc_mixbf._proposals.explore import search
from tests.reference.catalogue import SETS, problem

LIMITS = dict.fromkeys(SETS["reference"], 0.015) | {"pines": 0.002}
WAYS = {
    "schools": "conditional on 1 coordinate",
    "galaxies": "mixture of",
    "horseshoe": "block by block",
    "few_trials": "block by block",
    "correlated_slopes": "conditional on 2 coordinates",
    "sparse_car": "conditional on 1 coordinate",
    "chain_in_a_potential": "summed out",
    "chain_of_variables": "summed out",
    "chain_in_a_scan": "summed out",
    "switching_labels": "one of 120 labellings",
    "coupled_labels": "tempered",
}
ROUNDING = 1e-7  # of the stored answers


@pytest.mark.parametrize("name", [n for key in SETS if key != "deceptive" for n in SETS[key]])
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
    assert WAYS.get(name, "") in " ".join(result.diagnostics["alignment"])
    assert np.isfinite(result.diagnostics["check_log_marginal"]).all()


@pytest.mark.parametrize(("components", "climbs_end"), [(2, True), (3, False)])
def test_one_labelling_is_kept(components, climbs_end, monkeypatch):
    if not climbs_end:
        monkeypatch.setattr(search, "_MOST_PASSES", 1)
    models, _, truth = problem("switching_labels", components=components)
    result = mbf.compare(models, random_seed=1, cores=1, progressbar=False)
    error = result.mcse(*models)
    assert error < 0.01
    assert result.log_bf(*models) == pytest.approx(np.subtract(*truth.values()), abs=4 * error)
    assert f"one of {factorial(components)} labellings" in result.diagnostics["alignment"].iloc[0]


@pytest.mark.parametrize("on_a_grid", [False, True])
def test_a_long_chain_of_latent_values(on_a_grid, monkeypatch):
    """At this length one ratio for the whole chain is cheaper, and the grid is steadier."""
    if on_a_grid:
        monkeypatch.setattr(choose, "KINDS", [Affine(), Steadiest()])
    models, _, truth = problem("stochastic_volatility", length=600)
    result = mbf.compare(models, random_seed=1, cores=1, progressbar=False)
    error = result.mcse(*models)
    assert error < 0.03
    assert result.log_bf(*models) == pytest.approx(np.subtract(*truth.values()), abs=4 * error)
    assert ("along a chain" in result.diagnostics["alignment"].iloc[0]) == on_a_grid
