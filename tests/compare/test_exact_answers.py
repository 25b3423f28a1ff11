"""Default comparisons against exact answers: within 4 MCSE, and with a small MCSE."""

from itertools import combinations

import numpy as np
import pytest

import pymc_mixbf as mbf
from tests.reference.catalogue import SETS, problem

LIMITS = dict.fromkeys(SETS["reference"], 0.015) | {"pines": 0.002}
ROUNDING = 1e-7  # of the stored answers


@pytest.mark.parametrize("name", [n for names in SETS.values() for n in names])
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
