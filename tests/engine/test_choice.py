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
from pymc_mixbf._proposals.maps.affine import AffineMap, Shape, fit_affine
from pymc_mixbf._proposals.maps.mixture import MapMixture
from pymc_mixbf._proposals.proposal import Mapped, Sample
from pymc_mixbf._records import CrossCheck
from pymc_mixbf._run import plan
from pymc_mixbf._stats.summary import RatioSummary
from pymc_mixbf._targets.model import ModelTarget
from pymc_mixbf._targets.sparsity import dependence
from pymc_mixbf._targets.window import Window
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


def test_a_horseshoe_regression_has_a_second_conditional_try_before_tempering():
    x = np.random.default_rng(0).normal(size=(40, 15))
    with pm.Model() as model:
        scale = pm.HalfNormal("sd") * pm.HalfCauchy("local", 1, shape=15)
        pm.Normal("y", x @ (scale * pm.Normal("z", shape=15)), 1, observed=x[:, 0])
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        target = ModelTarget(model, rng)
        known = Exploration(target, target.layout.start, target.prior, rng)
        assert not known.has_latent_variables
        assert Steadiest().applies(known)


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


def test_a_tail_that_a_trial_did_not_meet_is_seen_at_a_rivals_draws():
    class Blind(Mapped):
        """Its trial has had no luck beyond 2, where the posterior has 2.3% of its mass."""

        def draw(self, size, rngs):
            x, log_ratio = super().draw(size, rngs)
            return x, np.zeros(len(log_ratio))

        def log_ratio_at(self, x, rng):
            return np.log(51) * (x[:, 0] > 2)

    with pm.Model() as model:
        pm.Normal("x")
    rng = np.random.default_rng(0)
    target = ModelTarget(model, rng)
    known = Exploration(target, target.layout.start, target.prior, rng)
    rival = Fixed("rival", 1.5).fit(known)
    trials = [Trial(Fitted(Blind(target, rival.proposal.maps)), known), Trial(rival, known)]
    assert trials[0].verdict(trials[:1]).variance < 1e-9
    share, draws = stats.norm.sf(2), len(trials[1].sample.x)
    error = 50 * np.sqrt(share / draws)
    assert trials[0].verdict(trials).variance == pytest.approx(50 * share, abs=4 * error)
    assert error < 0.2


class Flattered(Fixed):
    """Its ratios have a Pareto tail with k = 0.9, which its trial does not show."""

    class Noisy(Mapped):
        def sample(self, size, rngs):
            return Sample(self, *super().draw(size, rngs), len(rngs))

        def draw(self, size, rngs):
            x, log_ratio = super().draw(size, rngs)
            return x, log_ratio + np.log(0.1) + 0.9 * rngs[0].exponential(size=len(x))

    def fit(self, known):
        return Fitted(self.Noisy(known.target, super().fit(known).proposal.maps))


def test_a_heavy_tailed_run_brings_in_a_kind_that_would_not_have_paid(monkeypatch):
    fates = tried(monkeypatch, Flattered("first", 1), Fixed("dear", 1, 100))
    assert fates["first"].endswith(("heavy tails in a run", "finds less mass"))
    assert fates["dear"].endswith("chosen")


def test_a_heavy_tailed_run_is_flagged_if_no_other_kind_is_sound(monkeypatch):
    monkeypatch.setattr(choose, "KINDS", [Flattered("first", 1), Fixed("narrow", 0.001, 100)])
    with pytest.warns(mbf.ReliabilityWarning, match="heavy-tailed|rests on an effective"):
        result = mbf.compare({"model": standard, "one": constant(0.0)}, draws=100, **QUIET)
    assert "narrow: would not pay" in result.diagnostics.loc["model", "tried"]


def test_a_flagged_run_stands_if_the_next_proposal_finds_less_mass(monkeypatch):
    class Partial(Fixed):
        """Its run has a tenth of the mass that its trial had."""

        class Low(Flattered.Noisy):
            def draw(self, size, rngs):
                x, log_ratio = Mapped.draw(self, size, rngs)
                return x, log_ratio + np.log(0.1)

        def fit(self, known):
            fitted.append(self.name)
            return Fitted(self.Low(known.target, super().fit(known).proposal.maps))

    fitted = []
    monkeypatch.setattr(choose, "KINDS", [Flattered("first", 1), Partial("low", 1, 100)])
    with pytest.warns(mbf.ReliabilityWarning, match="heavy-tailed|rests on an effective"):
        result = mbf.compare({"model": standard, "one": constant(0.0)}, draws=100, **QUIET)
    assert fitted == ["low"]
    assert "low: would not pay" in result.diagnostics.loc["model", "tried"]


def test_a_warp_stays_with_its_draws_whatever_the_scores_say():
    x = np.random.default_rng(0).normal(size=(200, 2))
    weight, score = np.full(200, 1 / 200), -x - [0, 2] * x**2
    fitted = fit_affine(x, weight, score, Shape.diagonal(np.ones(2)))
    plain = AffineMap.normal(fitted.centre, fitted.shape)
    assert fitted.log_density(x).mean() > plain.log_density(x).mean() - 0.5


@pytest.mark.parametrize(
    "states",
    [
        lambda n: pm.DiscreteUniform("state", 1, 3, shape=n),
        lambda n: pm.Binomial("state", 2, pm.Beta("p", 1, 1), shape=n),
    ],
)
def test_states_whose_values_are_all_summed_are_not_probed_one_by_one(states, monkeypatch):
    with pm.Model() as model:
        states(300)
    target, calls = ModelTarget(model, np.random.default_rng(0)), []
    logp = target.logp
    monkeypatch.setattr(target, "logp", lambda x: calls.append(x) or logp(x))
    window = Window.of_prior(target)
    assert window.covers(window.widened(target, target.prior[:4]))
    assert len(calls) == 1
    cut = Window(window.low, window.high - (np.arange(300) == 7))
    np.testing.assert_array_equal(cut.widened(target, target.prior[:16]).high, window.high)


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
