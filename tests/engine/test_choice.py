"""Which kind of proposal a model gets, what is recorded, and how a kind is added."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from mixture.checks import QUIET, assert_log_bf, constant
from pytensor.graph import Op
from scipy import sparse, stats

import pymc_mixbf as mbf
from pymc_mixbf._proposals import choose
from pymc_mixbf._proposals.affine import Affine
from pymc_mixbf._proposals.conditional.kind import Conditional, Steadiest
from pymc_mixbf._proposals.explore.exploration import Exploration
from pymc_mixbf._proposals.judge import Trial, trial_variance
from pymc_mixbf._proposals.kind import Fitted, Kind
from pymc_mixbf._proposals.maps.affine import AffineMap, Shape
from pymc_mixbf._proposals.maps.mixture import MapMixture
from pymc_mixbf._proposals.proposal import Mapped, Sample
from pymc_mixbf._targets.model import ModelTarget
from pymc_mixbf._targets.sparsity import dependence
from tests.reference.catalogue import problem
from tests.reference.hierarchical import integrate, log_half_normal


class Fixed(Kind):
    """A normal density at 0."""

    def __init__(self, name, sd, seconds=0.0):
        self.name, self._sd, self._seconds = name, sd, seconds

    def applies(self, known):
        return True

    def could_beat(self, known, best):
        return True

    def fitting_cost(self, known):
        return self._seconds

    def fit(self, known):
        normal = AffineMap.normal(np.zeros(1), Shape.diagonal(np.array([self._sd])))
        return Fitted(Mapped(known.target, MapMixture.of([normal])))


def standard(_):
    return 0 * pm.Normal("x")


def tried(monkeypatch, *kinds, model=standard):
    monkeypatch.setattr(choose, "KINDS", kinds)
    result = mbf.compare({"model": model, "one": constant(0.0)}, draws=100, **QUIET)
    assert_log_bf(result, "model", "one", 0, mcse_below=0.002)
    return dict(part.split(": ") for part in result.diagnostics.loc["model", "tried"].split("; "))


def test_the_least_variance_times_cost_is_chosen(monkeypatch):
    fates = tried(monkeypatch, Fixed("wide", 8), Fixed("right", 1), Fixed("wider", 12))
    assert fates["right"].endswith("chosen")
    assert fates["wide"].endswith("times the loss")
    assert fates["wider"].endswith("times the loss")


def test_a_kind_is_not_fitted_if_that_would_cost_more_than_it_could_save(monkeypatch):
    assert tried(monkeypatch, Fixed("wide", 2), Fixed("dear", 1, 100))["dear"] == "would not pay"


def test_a_proposal_that_misses_a_known_mode_is_dropped_however_even_its_ratios(monkeypatch):
    def two_modes(_):
        x = pm.Normal("x", 0, 20)
        modes = pm.logp(pm.NormalMixture.dist([0.5, 0.5], [0, 30], 1), x)
        return modes - pm.logp(pm.Normal.dist(0, 20), x)

    fates = tried(monkeypatch, Affine(), Fixed("one mode", 1), model=two_modes)
    assert fates["one mode"] in ("efficiency 0.98, misses mass", "efficiency 0.99, misses mass")


@pytest.mark.parametrize(("place", "fate"), [(0.0, "chosen"), (30.0, "finds less mass")])
def test_a_rivals_one_huge_ratio_counts_only_if_it_is_out_of_reach(place, fate):
    """A poor proposal now and then lands on a point that it hardly ever proposes."""

    class Lucky(Mapped):
        def draw(self, size, rngs):
            x, log_ratio = super().draw(size, rngs)
            x[0], log_ratio[0] = place, 20
            return x, log_ratio

    with pm.Model() as model:
        pm.NormalMixture("x", [0.5, 0.5], [0, 30], 1)
    rng = np.random.default_rng(0)
    target = ModelTarget(model, rng)
    known = Exploration(target, target.layout.start, target.prior, rng)
    sound = Fixed("sound", 1).fit(known)
    trials = [Trial(sound, known), Trial(Fitted(Lucky(target, sound.proposal.maps)), known)]
    assert (trials[0].verdict(trials).fault or "chosen") == fate


def test_a_smooth_black_box_needs_few_calls():
    rng = np.random.default_rng(0)
    x, calls = rng.normal(size=30), []
    y = 1 + 0.5 * x + 0.7 * rng.normal(size=30)

    class Likelihood(Op):
        itypes, otypes = (pt.dvector, pt.dscalar), (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            (a, b), sd = calls.append(None) or inputs
            outputs[0][0] = np.array(stats.norm.logpdf(y, a + b * x, sd).sum())

    def boxed(_):
        return Likelihood()(pm.Normal("b", 0, 5, shape=2), pm.HalfNormal("sd"))

    @np.vectorize
    def density(t):
        covariance = 25 * (1 + np.outer(x, x)) + np.exp(2 * t) * np.eye(30)
        return stats.multivariate_normal(cov=covariance).logpdf(y) + log_half_normal(t)

    result = mbf.compare({"boxed": boxed, "one": constant(0.0)}, **QUIET)
    assert_log_bf(result, "boxed", "one", integrate(density, (-2, 1.5, 71)), mcse_below=0.02)
    assert len(calls) <= 1500


def test_a_black_box_with_two_modes():
    class Squared(Op):
        itypes, otypes = (pt.dscalar,), (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.array(stats.norm.logpdf(4, inputs[0] ** 2, 0.3))

    exact = integrate(
        lambda x: stats.norm.logpdf(x, 0.5, 3) + stats.norm.logpdf(4, x**2, 0.3), (-4, 4, 801)
    )
    result = mbf.compare(
        {"box": lambda _: Squared()(pm.Normal("x", 0.5, 3)), "one": constant(0.0)}, **QUIET
    )
    assert_log_bf(result, "box", "one", exact, mcse_below=0.025)


@pytest.mark.parametrize("inputs", [1, 17, 5000])
def test_a_pattern_is_found_from_few_calls(inputs):
    rng, calls = np.random.default_rng(0), []
    shuffled = sparse.eye_array(inputs, format="csr")[rng.permutation(inputs)]
    band = sparse.eye_array(inputs) + sparse.eye_array(inputs, k=min(1, inputs - 1))
    pattern = sparse.vstack([shuffled, band, np.ones((1, inputs))], format="csr") > 0

    def moves(marked):
        calls.append(len(marked))
        return (pattern @ marked.T.astype(int)).T > 0

    found, dense = dependence(moves, pattern.shape[0], inputs, most=20)
    assert np.flatnonzero(dense).tolist() == [2 * inputs] * (inputs > 20)
    assert (found[~dense] != pattern[~dense]).nnz == 0
    assert sum(calls) <= min(2 * inputs, 500)


def test_the_steadiest_inner_integral_takes_over_from_one_that_was_misjudged(monkeypatch):
    monkeypatch.setattr(Conditional, "_price", lambda self, design: -design.variance)
    monkeypatch.setattr(choose, "KINDS", [Conditional(), Steadiest()])
    models, _, truth = problem("few_trials")
    result = mbf.compare(models, **QUIET)
    assert_log_bf(result, *models, np.subtract(*truth.values()), mcse_below=0.02)
    tried = result.diagnostics.loc["few_trials", "tried"]
    assert dict(fate.split(": ") for fate in tried.split("; "))[Steadiest.name].endswith("chosen")


@pytest.mark.parametrize(("groups", "share"), [(8, 1.0), (128, 1 / 60)])
def test_replicates_that_agree_by_luck_are_believed_only_if_they_are_large(groups, share):
    """Independent pairs with ratios of 0.5 or 1.5 have a variance of 0.5 for each point."""
    log_ratio = np.log(np.tile([0.5, 0.5, 1.5, 1.5], 8 * groups // 2))
    sample = Sample(SimpleNamespace(group=2), np.zeros((len(log_ratio), 1)), log_ratio, 8)
    assert trial_variance(sample, error=0.0) == pytest.approx(0.5 * share)
