"""The samplers against the simulators, which share no code with them."""

import numba
import numpy as np
import pytest
from scipy import special, stats

from pymc_mixbf import epidemics as ep
from pymc_mixbf._stats.checks import unseen_mass
from pymc_mixbf._stats.summary import RatioSummary
from pymc_mixbf.epidemics._filter import fit_filter
from pymc_mixbf.epidemics._paths.component import PathComponent
from pymc_mixbf.epidemics._paths.pilot import run_pilot
from pymc_mixbf.epidemics._sir import spread

PRIORS = {"beta_prior": (6.0, 12.0), "rate_prior": (8.0, 6.0)}
COUNTS = [1, 1]
RUNS = 400_000
REACH = 12.0  # a flat start is simulated as uniform over this long before time 1


def annealed(model, events, rng):
    outbreak, origin = model._outbreak(events)
    return PathComponent(run_pilot(outbreak, rng), origin)


def filtered(model, events, rng):
    return fit_filter(*model._outbreak(events), rng)[0]


def estimate(component, rng, size=256):
    return RatioSummary.of(component.propose(size, rng.spawn(32))).estimate


@pytest.fixture(scope="module")
def matching():
    """Rows of (beta, rate, infected) of the simulated outbreaks that give `COUNTS`."""

    @numba.njit
    def run(shape, flat, over, rng):
        rows = []
        for _ in range(RUNS):
            beta, rate = rng.gamma(6.0, 1 / 12), rng.gamma(8.0, 1 / 6)
            start = 1 - REACH * rng.random() if flat else 0.0
            r = spread(5, beta, shape, rate, start, np.inf if over else 2.0, rng)
            fits = (r <= 0).sum() == 0 and (r <= 1).sum() == 1 and (r <= 2).sum() == 2
            if fits and (r.size == 2 or not over):
                rows.append((beta, rate, float(r.size)))
        return np.array(rows)

    return run


@pytest.mark.parametrize(
    ("fit", "shape", "start", "over"),
    [
        (annealed, 1.7, 0.0, False),
        (annealed, 0.6, 0.0, True),
        (annealed, 1.0, None, False),
        (annealed, 2.3, None, False),
        (filtered, 1.7, 0.0, False),
        (filtered, 1.0, None, False),
        (filtered, 2.3, None, False),
    ],
)
def test_counts_have_the_simulators_joint_distribution(matching, fit, shape, start, over):
    rng = np.random.default_rng(2)
    rows = matching(shape, start is None, over, rng)
    model = ep.SIR(5, shape=shape, start=start, **PRIORS)
    component = fit(model, ep.Events.from_counts(COUNTS, over=over), rng)

    found = estimate(component, rng, 128)
    error = np.hypot(found.error, len(rows) ** -0.5)
    assert error < 0.04
    frequency = len(rows) / RUNS * (REACH if start is None else 1)
    assert found.value == pytest.approx(np.log(frequency), abs=4 * error)

    posterior = component.posterior(20, 100, rng)["posterior"]
    for name, simulated in zip(("beta", "rate", "infected"), rows.T, strict=True):
        means = posterior[name].mean("draw").to_numpy()
        error = np.hypot(stats.sem(means), stats.sem(simulated))
        assert error < 0.02 * simulated.mean()
        assert means.mean() == pytest.approx(simulated.mean(), abs=4 * error)


@pytest.mark.parametrize("start", [0.0, None])
def test_annealing_and_the_filter_agree_on_exact_times(start):
    rng = np.random.default_rng(3)
    model, events = ep.SIR(9, shape=1.6, start=start, **PRIORS), ep.Events([0.7, 1.1, 1.9], 2.2)
    one, two = (estimate(fit(model, events, rng), rng, 128) for fit in (annealed, filtered))
    error = np.hypot(one.error, two.error)
    assert error < 0.03
    assert one.value == pytest.approx(two.value, abs=4 * error)


def test_ranks_of_simulated_rates_are_uniform():
    """Simulation-based calibration, with exact times and a shape that is not a whole number."""
    rng = np.random.default_rng(4)
    model = ep.SIR(6, shape=1.5, start=0, beta_prior=(2, 4), rate_prior=(2, 2))
    ranks = []
    for _ in range(150):
        truth = {"beta": rng.gamma(2, 1 / 4), "rate": rng.gamma(2, 1 / 2)}
        events = model.simulate(**truth, random_seed=rng)
        posterior = model._fit(events, rng).posterior(1, 49, rng)["posterior"]
        ranks.append([(posterior[name] < value).sum().item() for name, value in truth.items()])
    levels = (np.array(ranks) + rng.random((150, 2))) / 50
    assert stats.kstest(levels, "uniform", axis=0).pvalue.min() > 0.001


def test_the_cross_check_corrects_a_wrong_estimate():
    rng = np.random.default_rng(5)
    component = annealed(ep.SIR(9, shape=2, **PRIORS), ep.Events([0.7, 1.1, 1.9]), rng)
    found = estimate(component, rng, 64)
    check = component.cross_check(type(found)(found.value - 0.5, found.error), rng)
    assert check.error < 0.05
    assert check.value == pytest.approx(found.value, abs=4 * np.hypot(check.error, found.error))


@pytest.mark.parametrize("fit", [annealed, filtered])
def test_the_cross_check_gives_the_ratios_at_posterior_draws(fit):
    """Such ratios are the proposals' own, weighted by themselves, so any mean can be had twice."""
    rng = np.random.default_rng(8)
    component = fit(ep.SIR(9, start=0, **PRIORS), ep.Events([0.7, 1.1, 1.9], 2.2), rng)
    ratios = component.propose(128, rng.spawn(32))
    summary = RatioSummary.of(ratios)
    checks = [component.cross_check(summary.estimate, rng) for _ in range(8)]
    drawn = [np.mean(check.log_ratio) for check in checks]
    centre = summary.estimate.value
    weighted = special.xlogy(np.exp(ratios - centre), np.exp(ratios - centre)).mean(axis=1) + centre
    error = np.hypot(stats.sem(drawn), stats.sem(weighted))
    assert error < 0.06
    assert np.mean(drawn) == pytest.approx(weighted.mean(), abs=4 * error)
    assert unseen_mass("sir", summary, checks[0]) == []
    # Proposals that never reach the bulk of the posterior have only its smallest ratios.
    blind = RatioSummary.of(np.minimum(ratios, np.median(checks[0].log_ratio) - 1))
    assert "no proposal went" in unseen_mass("sir", blind, checks[0])[0]


@pytest.mark.parametrize(
    ("model", "mean"), [(ep.PoissonProcess(), 3.0), (ep.BirthProcess(), np.expm1(3.0))]
)
def test_processes_simulate_their_mean(model, mean):
    rng = np.random.default_rng(6)
    sizes = [len(model.simulate(2, rate=1.5, random_seed=rng)) for _ in range(1000)]
    assert np.mean(sizes) == pytest.approx(mean, abs=4 * stats.sem(sizes))


def test_an_outbreak_stops_at_one_case_as_often_as_it_should():
    rng, model = np.random.default_rng(7), ep.SIR(11, shape=2.5, contact_scale=10)
    alone = [len(model.simulate(beta=2, rate=3, random_seed=rng)) == 1 for _ in range(2000)]
    assert np.mean(alone) == pytest.approx((3 / 5) ** 2.5, abs=4 * stats.sem(alone))
