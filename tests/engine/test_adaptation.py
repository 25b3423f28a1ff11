"""The adaptive loop: what its check sees, how it goes on, and how a fit is used again."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from mixture.checks import QUIET, assert_log_bf, constant
from scipy import stats
from scipy.special import logsumexp

import pymc_mixbf as mbf
from pymc_mixbf._declare import declare
from pymc_mixbf._mixtures.component import CovarianceFactor, MixtureComponent
from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._mixtures.precision import Precision
from pymc_mixbf._proposals import adapt, adaptation
from pymc_mixbf._proposals.adaptation import Adaptation
from pymc_mixbf._proposals.coverage import Fault, check
from pymc_mixbf._proposals.proposal import MixtureProposal
from pymc_mixbf._proposals.sources.exploration import Exploration
from pymc_mixbf._proposals.sources.smc import Particles
from pymc_mixbf._stats.summary import RatioSummary
from pymc_mixbf._targets.model import ModelTarget
from tests.reference.catalogue import problem
from tests.reference.deceptive import neals_funnel

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def explored(declare_model, seed=0):
    rng = np.random.default_rng(seed)
    target = ModelTarget(declare({"m": declare_model}, None)[0].model, rng)
    return Exploration(target, target.layout.start, target.prior, rng)


def adapted(declare_model, seed=0, start=None):
    model = declare({"m": declare_model}, None)[0].model
    fitting = Adaptation("m", model, np.random.default_rng(seed), start=start)
    fitting.advance()
    return fitting.component


def normals_at(centres, sd=1.0):
    factor = CovarianceFactor.diagonal(np.array([sd]))
    return Mixture.of([MixtureComponent.normal(np.array([x]), factor) for x in centres])


def assert_integral(log_ratio, exact, mcse_below):
    estimate = RatioSummary.of(log_ratio.reshape(32, -1)).estimate
    assert estimate.error < mcse_below
    assert estimate.value == pytest.approx(exact, abs=4 * estimate.error)


def folded(_):
    """Half of the mass is at -100, and half at 100."""
    pm.Normal("y", pt.abs(pm.Normal("x", 0, 100)), 1, observed=100.0)


FOLDED = np.log(2) + stats.norm.logpdf(100, 0, np.hypot(100, 1))


@pytest.mark.parametrize(
    ("source", "fault"),
    [("_search", Fault.CHAINS), ("chains", Fault.CHAINS), ("smc", Fault.PARTICLES)],
)
def test_each_source_alone_shows_a_missed_mode(source, fault):
    sources, rng = explored(folded), np.random.default_rng(0)
    getattr(sources, source)
    if source != "smc":
        sources.smc = None
    if source != "_search":
        sources._search = None
    half, whole = (
        check(MixtureProposal(sources.target, normals_at(centres)), sources, Precision(), rng)
        for centres in ([100.0], [-100.0, 100.0])
    )
    assert half.sample.efficiency > 0.9
    assert (half.fault, whole.fault) == (fault, None)
    assert np.abs(half.uncovered + 100).max() < 5


def test_a_proposal_that_is_far_too_narrow_fails_the_check():
    sources = explored(folded)
    narrow = MixtureProposal(sources.target, normals_at([-100.0, 100.0], 0.1).with_tails(0.01))
    assert check(narrow, sources, Precision(), np.random.default_rng(0)).fault is not None


def test_the_loop_covers_what_its_first_mixture_missed(monkeypatch):
    first_pool = adapt.first_pool

    def one_mode(family, sources, rng):
        pool, mixture = adapt.Pool(family), normals_at([100.0])
        adapt.draw_round(pool, mixture, rng)
        assert len(first_pool(family, sources, rng)[1].components) == 2
        return pool, mixture

    monkeypatch.setattr(adapt, "first_pool", one_mode)
    result = mbf.compare({"m": folded, "one": constant(0.0)}, check_data=False, **QUIET)
    assert_log_bf(result, "m", "one", FOLDED, mcse_below=0.005)
    assert "tempered" not in result.diagnostics.loc["m", "tried"]


def test_tempering_takes_over_when_no_family_serves(monkeypatch):
    monkeypatch.setattr(adapt, "families", lambda _: [])
    component = adapted(folded)
    assert "tempered" in component.description
    log_ratio = component.propose(512, np.random.default_rng(0).spawn(32))
    assert_integral(log_ratio, FOLDED, mcse_below=0.01)


def test_tempering_in_a_funnel_says_that_it_diverges(monkeypatch):
    monkeypatch.setattr(adapt, "families", lambda _: [])
    assert adapted(neals_funnel()[0]).warnings == (Fault.FUNNEL.warning,)


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("normal_groups", "conditional"),
        ("neals_funnel", "conditional"),
        ("spike_priors", "conditional"),
        ("eggbox", "mixture"),
        ("ridge", "mixture"),
    ],
)
def test_structure_picks_the_family_whatever_the_seed(name, family):
    models, data, _ = problem(name)
    model = max(
        (candidate.model for candidate in declare(models, data)), key=lambda m: len(m.free_RVs)
    )
    for seed in range(2):
        rng = np.random.default_rng(seed)
        target = ModelTarget(model, rng)
        sources = Exploration(target, target.layout.start, target.prior, rng)
        assert next(adapt.families(sources)).name == family


def test_a_stage_keeps_its_random_numbers_when_another_is_left_out():
    with_chains, without = explored(folded), explored(folded)
    assert with_chains.chains is not None
    np.testing.assert_array_equal(with_chains.smc.x, without.smc.x)


def test_a_check_by_smc_that_fell_short_says_so(monkeypatch):
    monkeypatch.setattr(Exploration, "smc", Particles(np.full((64, 1), 100.0), -12056.0))
    assert "SMC from the prior: failed to reach the posterior" in adapted(folded).tried


Y = np.array([0.3, 1.9, 1.1, 0.8])


def normal_mean(sd):
    return lambda _: pm.Normal("y", pm.Normal("mean", 0, sd), 1, observed=Y)


def test_weighted_points_serve_another_prior():
    component = adapted(normal_mean(1.0))
    x, log_ratio = component.weighted_points(512, np.random.default_rng(1).spawn(32))
    other = log_ratio - stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 0], 0, 2)
    exact = stats.multivariate_normal(cov=np.eye(4) + 4).logpdf(Y)
    assert_integral(other, exact, mcse_below=0.002)


def test_weighted_points_have_the_discrete_variables_that_were_summed_out():
    def switched(_):
        pm.Normal("y", pm.Bernoulli("on", 0.5) * pm.Normal("mean"), 1, observed=Y)

    x, log_ratio = adapted(switched).weighted_points(512, np.random.default_rng(1).spawn(32))
    each = [stats.multivariate_normal(cov=np.eye(4) + on).logpdf(Y) for on in (0, 1)]
    other = log_ratio + np.log(np.where(x[:, 0], 0.1, 0.9) / 0.5)
    assert_integral(other, logsumexp(each, b=[0.9, 0.1]), mcse_below=0.02)


def test_a_start_from_a_related_fit_leads_to_a_mode_that_no_search_would_find():
    def needle(sd):
        def model(_):
            x = pm.Normal("x", 0, sd, shape=6)
            peak = pm.logp(pm.Normal.dist(0.0, 0.01), x - 3).sum()
            return pt.logaddexp(peak - pm.logp(pm.Normal.dist(0, sd), x).sum(), 0.0)

        return model

    # Whatever the prior, the flat part and the peak each have a mass of 1.
    start = adapted(needle(1.0)).start
    draws = np.concatenate([start.draws[:128], np.random.default_rng(0).normal(3, 0.01, (128, 6))])
    component = adapted(needle(1.2), start=adaptation.Start(draws, start.outer, start.mixture))
    log_ratio = component.propose(1024, np.random.default_rng(0).spawn(32))
    assert_integral(log_ratio, np.log(2), mcse_below=0.005)


def test_a_start_from_a_related_fit_saves_rounds(monkeypatch):
    """On average: a mixture that turns out to have a gap is fitted afresh, as on the first seed."""

    def curved(scale):
        def model(_):
            x = pm.Normal("x", 0, scale, shape=2)
            pm.Normal("y", x[1] - x[0] ** 2, 0.1, observed=0.0)

        return model

    starts, rounds, add = [adapted(curved(1.0), s).start for s in range(3)], [], adapt.Pool.add
    monkeypatch.setattr(adapt.Pool, "add", lambda *a: rounds.append(a[2]) or add(*a))
    x = np.linspace(-6, 6, 2001)
    joint = stats.norm.pdf(x, 0, 1.1) * stats.norm.pdf(x**2, 0, np.hypot(1.1, 0.1))
    work = []
    for given in ([None] * 3, starts):
        rounds.clear()
        for seed, start in enumerate(given):
            component = adapted(curved(1.1), seed, start)
            log_ratio = component.propose(1024, np.random.default_rng(seed).spawn(32))
            assert_integral(log_ratio, np.log(np.trapezoid(joint, x)), mcse_below=0.005)
        work.append(sum(rounds))
    assert work[1] < work[0]
