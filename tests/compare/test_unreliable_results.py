"""What happens when a model cannot be estimated: it is flagged, and the others stand."""

import os
import signal
import threading
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_mixbf as mbf
from pymc_mixbf._proposals.model import AdaptedModel
from pymc_mixbf._records import Candidate, Estimate

QUIET = {"random_seed": 3, "progressbar": False}
EXACT = stats.norm.logpdf(0.7, 0, np.sqrt(2)) - stats.norm.logpdf(0.7)


def null(_):
    pm.Normal("y", 0, 1, observed=0.7)


def effect(_):
    pm.Normal("y", pm.Normal("mean"), 1, observed=0.7)


@dataclass
class Scripted:
    """A model whose log ratios and cross-check are whatever a test needs."""

    log_ratios: object
    shift: float = 0.0
    cost, description, group, warnings = 1e-4, "scripted", 1, ()

    def _candidate(self, name, data):
        return Candidate(name, fit=lambda rng: self)

    def propose(self, size, rngs):
        return np.array([self.log_ratios(size, rng) for rng in rngs])

    def cross_check(self, estimate, rng):
        return Estimate(estimate.value + self.shift, 0.01)


def flagged(third, message):
    with pytest.warns(mbf.ReliabilityWarning, match=message):
        result = mbf.compare({"null": null, "effect": effect, "third": third}, **QUIET)
    assert not result.reliable
    assert all("'third'" in warning for warning in result.warnings)
    error = result.mcse("effect", "null")
    assert error < 0.002
    assert result.log_bf("effect", "null") == pytest.approx(EXACT, abs=4 * error)
    return result


def test_heavy_tailed_weights():
    flagged(Scripted(lambda n, rng: 0.85 * rng.exponential(size=n)), "heavy-tailed|rests on")


def test_a_few_proposals_carry_the_estimate():
    flagged(Scripted(lambda n, rng: rng.normal(0, 20, n)), "rests on an effective")


def test_a_cross_check_that_disagrees():
    flagged(Scripted(lambda n, rng: rng.normal(0, 0.1, n), shift=0.2), "cross-check")


def test_a_model_that_raises_while_it_is_fitted():
    result = flagged(Scripted(lambda n, rng: 1 / 0), "ZeroDivisionError")
    assert np.isnan(result.log_marginal["third"])
    assert result.diagnostics.loc["third", "alignment"] == "failed"


def test_a_model_with_no_mass():
    flagged(Scripted(lambda n, rng: np.full(n, -np.inf)), "zero at every proposal")


def test_more_modes_than_can_be_found():
    def signs(_):
        x = pm.Normal("x", 0, 3, shape=12)
        pm.Normal("y", 0, 1, observed=0.7)
        rotation = stats.special_ortho_group.rvs(12, random_state=0)  # so that no block separates
        return pm.logp(pm.Normal.dist((x @ rotation) ** 2, 0.3), 9.0)

    # Whichever proposal is left may have uneven ratios too. The cause must come first.
    assert "many modes" in flagged(signs, "many modes|rests on|heavy-tailed").warnings[0]


def test_a_posterior_that_is_improper():
    def model(centre):
        def declare(_):
            pm.Normal("y", centre + pt.tanh(pm.Flat("x")), 1, observed=0.7)

        return declare

    with pytest.warns(mbf.ReliabilityWarning, match="Model '[ab]'.*'x' has no end"):
        result = mbf.compare({"a": model(0), "b": model(1)}, shared=["x"], draws=4, **QUIET)
    assert not result.reliable


def test_mass_that_floating_point_cannot_reach():
    def vague(_):
        precision = pm.Gamma("precision", 0.001, 0.001)
        pm.Normal("y", 0, 1, observed=0.7)
        return pt.switch(precision > 0, 0.0, -np.inf)  # true but for underflow

    flagged(vague, "'precision' is closer to a bound")


def test_ctrl_c_leaves_no_worker_behind(monkeypatch):
    sent = threading.Lock()

    def endless(self, size, rngs, propose=AdaptedModel.propose):
        if self.dimension and sent.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)
        while self.dimension:
            propose(self, size, rngs)
        return propose(self, size, rngs)

    monkeypatch.setattr(AdaptedModel, "propose", endless)
    before = set(threading.enumerate())
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            mbf.compare([null, effect], cores=2, **QUIET)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert set(threading.enumerate()) <= before
