"""How many proposals are drawn."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from mixture.checks import QUIET, assert_log_bf
from scipy import stats

import pymc_mixbf as mbf
from pymc_mixbf._records import CrossCheck
from pymc_mixbf._run import loop, plan
from pymc_mixbf._stats.summary import RatioSummary

MODELS = {
    "rate": lambda: pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=4),
    "fixed": lambda: pm.Poisson("y", 3, observed=4),
}
EXACT = stats.nbinom.logpmf(4, 2, 1 / 2) - stats.poisson.logpmf(4, 3)


def test_a_small_model_stops_near_the_three_decimals_that_are_shown():
    result = mbf.compare(MODELS, **QUIET)
    assert_log_bf(result, "rate", "fixed", EXACT, mcse_below=0.001)
    assert result.diagnostics.loc["rate", "proposals"] <= 2**18  # a few hundredths of a second


def test_the_trace_is_read_once_however_many_rounds_there_are(monkeypatch):
    reads, read = [], loop.read_trace
    monkeypatch.setattr(loop, "read_trace", lambda *a: reads.append(a) or read(*a))
    result = mbf.compare(MODELS, target_mcse=5e-6, **QUIET)
    assert_log_bf(result, "rate", "fixed", EXACT, mcse_below=5e-6)
    assert len(reads) == 1


@pytest.mark.parametrize(
    ("ratio", "seconds", "more"), [(5, 1, 0), (100, 1, 256), (100, 3, 0)], ids=str
)
def test_a_short_run_goes_on_if_the_cross_check_lies_beyond_it(ratio, seconds, more):
    summary = RatioSummary.of(np.log(np.random.default_rng(0).exponential(size=(32, 256))))
    fit = SimpleNamespace(
        name="model",
        component=SimpleNamespace(cost=seconds / summary.count, group=2),
        check=CrossCheck(0.0, 0.1, np.log(np.repeat([1, ratio], [58, 6]))),
        is_hopeless=False,
    )
    assert plan.usual_sizes([(fit, summary, False)], plan.USUAL_DRAWS) == [more]
