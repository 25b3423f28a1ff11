"""What the tests of compartment models share."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_mixbf import epidemics as ep

FILTER_ERROR = 5e-5  # that the exact filter is allowed in a log-likelihood
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
ROUNDING = 1e-4  # of the stored values
COUNTS = ep.Events.from_counts([1, 2, 0])


def declared(**arguments):
    with pm.Model():
        return ep.Compartments("cases", **arguments)


def parts(variable):
    return variable.owner.op.density.likelihood, variable.tag.observations.data


def assert_unbiased(likelihood, theta, observed, exact, particles=100, runs=200, most=0.04):
    noisy = replace(likelihood, exact=False, particles=particles)
    ratios = np.exp([noisy.log_likelihood(theta, observed, salt) - exact for salt in range(runs)])
    assert stats.sem(ratios) < most
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios) + FILTER_ERROR)


def assert_all_agree(variable, exact, *, simulated):
    likelihood, observed = parts(variable)
    nothing = np.zeros(0)
    assert likelihood.log_likelihood(nothing, observed) == pytest.approx(exact, abs=FILTER_ERROR)
    assert_unbiased(likelihood, nothing, observed, exact)
    if simulated:
        rng, runs, chance = np.random.default_rng(1), 8000, np.exp(exact)
        draws = variable.owner.op.rng_fn(rng, nothing, 0.0, (runs,))
        error = np.sqrt(chance / runs)
        assert error < 0.15 * chance
        assert (draws == observed).all(axis=1).mean() == pytest.approx(chance, abs=4 * error)


def sir(events=COUNTS, rate=0.2, mean=2, stages=1, **arguments):
    flows = {
        "infection": ep.contact("S", "I", by="I", rate=rate),
        "removal": ep.period("I", "R", mean=mean, stages=stages),
    }
    usual = {"initial": {"S": 5, "I": 1}, "flows": flows, "seen": "removal", "observed": events}
    return ep.Compartments("cases", **usual | arguments)


def assert_close(result, first, second, expected, most):
    error = result.mcse(first, second)
    assert result.reliable
    assert error < most
    assert result.log_bf(first, second) == pytest.approx(expected, abs=4 * error + ROUNDING)
