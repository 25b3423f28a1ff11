"""Posteriors on which mass is easily missed: the answer is right, or a warning names the cause."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_mixbf as mbf
from pymc_mixbf._declare import declare
from pymc_mixbf._proposals import choose
from pymc_mixbf._proposals.affine import Affine
from pymc_mixbf._proposals.align import Alignment
from pymc_mixbf._proposals.explore.exploration import Exploration
from pymc_mixbf._proposals.explore.search import Search
from pymc_mixbf._proposals.kind import Fitted
from pymc_mixbf._proposals.maps.affine import AffineMap, Shape
from pymc_mixbf._proposals.maps.mixture import MapMixture
from pymc_mixbf._proposals.particles import Particles
from pymc_mixbf._proposals.proposal import Mapped
from pymc_mixbf._proposals.tempered import Tempered
from tests.reference.catalogue import SETS, problem
from tests.reference.deceptive import neals_funnel, peak_on_a_hill, ring, rosenbrock_draws

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}


def estimate(name):
    models, data, truth = problem(name)
    result = mbf.compare({name: models[name]}, data, **QUIET)
    return result, result.log_marginal[name] - truth[name]


def assert_right(result, miss):
    error = result.summary()["log_marginal_mcse"].item()
    assert 0 < error < 0.03
    assert abs(miss) < 4 * error
    assert np.isfinite(result.diagnostics["check_log_marginal"]).all()


@pytest.mark.parametrize("name", sorted(set(SETS["deceptive"]) - {"hidden_peak"}))
def test_the_answer_is_right(name):
    result, miss = estimate(name)
    assert result.reliable
    assert_right(result, miss)


def test_a_peak_that_little_leads_to_is_right_or_flagged():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mbf.ReliabilityWarning)
        result, miss = estimate("hidden_peak")
    if result.reliable:
        assert_right(result, miss)
    else:
        assert all("'hidden_peak'" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_the_thin_end_of_a_ridge_is_within_reach(seed):
    """What no run would propose must be less than the error, which is about 0.0007."""
    models, data, _ = problem("rosenbrock_6")
    (candidate,) = declare({"ridge": models["rosenbrock_6"]}, data)
    rng = np.random.default_rng(seed)
    alignment = Alignment("ridge", candidate.model, rng)
    alignment.advance()
    x = special.logit((rosenbrock_draws(6, 50_000, rng) + 5) / 10)
    assert np.mean(alignment.component.trial.excess(x, rng) > 9) < 0.0005


class Placed(Affine):
    """Normal maps where it is told, with no search that could show what they miss."""

    def __init__(self, name, centres, warning=None, pilot=False):
        self.name, self.centres, self.warning, self.pilot = name, centres, warning, pilot

    def fit(self, known):
        if self.pilot:
            known.pilot()
        maps = [AffineMap.normal(np.array([x]), Shape.diagonal(np.ones(1))) for x in self.centres]
        mixture = MapMixture.of(maps, np.full(len(maps), 1 / len(maps)))
        return Fitted(Mapped(known.target, mixture), self.warning)


def folded():
    pm.Normal("y", pt.abs(pm.Normal("x", 0, 100)), 1, observed=100.0)


@pytest.mark.parametrize(
    ("model", "kinds", "cause"),
    [
        (peak_on_a_hill(16, 0.0)[0], [Affine()], "tempering from the prior found about"),
        (ring(6)[0], [Affine()], "thin curved ridge"),
        (neals_funnel()[0], [Tempered()], "Hamiltonian moves on it diverge"),
        (folded, [Placed("one", [100.0], pilot=True)], "settled where the proposals do not reach"),
    ],
    ids=["hill", "ridge", "funnel", "chains"],
)
def test_kinds_that_cannot_cope_say_why(model, kinds, cause, monkeypatch):
    monkeypatch.setattr(choose, "KINDS", kinds)
    with pytest.warns(mbf.ReliabilityWarning):
        result = mbf.compare({"m": model}, **QUIET)
    assert not result.reliable
    assert cause in result.warnings[0]


def test_one_estimate_does_not_silently_overrule_a_larger_one(monkeypatch):
    """Idle maps make the whole proposal so dear that the one with half the mass is used."""
    whole = Placed("both", [-100.0, 100.0, *range(200, 230)], "doubted")
    monkeypatch.setattr(choose, "KINDS", [whole, Placed("one", [100.0])])
    monkeypatch.setattr(Exploration, "survey", lambda *_: None)
    with pytest.warns(mbf.ReliabilityWarning, match="another kind found more mass"):
        assert not mbf.compare([folded], **QUIET).reliable


def test_particles_serve_where_no_climb_finds_a_mode(monkeypatch):
    monkeypatch.setattr(Search, "modes", [])
    monkeypatch.setattr(choose, "KINDS", [Affine(), Particles()])
    assert_right(*estimate("ring_2"))


def test_default_errors_cover_the_truth():
    """Skewed posteriors of one to four dimensions, each on its own data."""
    rng, models, truth = np.random.default_rng(0), {}, {}
    for i in range(40):
        counts = rng.poisson(2, 1 + i % 4)

        def model(counts=counts):
            rates = pm.Gamma("rates", 1.5, 0.5, shape=len(counts))
            return pm.logp(pm.Poisson.dist(rates), counts).sum()

        models[f"m{i}"], truth[f"m{i}"] = model, stats.nbinom.logpmf(counts, 1.5, 1 / 3).sum()
    table = mbf.compare(models, **QUIET).summary().loc[list(truth)]
    z = (table["log_marginal"] - list(truth.values())) / table["log_marginal_mcse"]
    assert table["log_marginal_mcse"].max() < 0.005
    assert z.abs().max() < 5
    # Sound errors from 32 replicates fail one of these once in 700 runs.
    assert (z.abs() > 2).sum() <= 8
    assert 0.65 < np.sqrt((z**2).mean()) < 1.5
