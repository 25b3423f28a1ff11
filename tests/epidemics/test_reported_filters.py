"""Each form of report and of dynamics, at fixed parameters, against likelihoods found otherwise."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from epidemics.checks import (
    FILTER_ERROR,
    assert_all_agree,
    assert_unbiased,
    declared,
    parts,
)
from reference import dense_series, streams
from scipy import integrate, stats

from pymc_mixbf import epidemics as ep

NAN, NOTHING, counts = np.nan, np.zeros(0), ep.Events.from_counts
pytestmark = pytest.mark.usefixtures("no_compiling")


def binomial(chance):
    return lambda true: stats.binom(true, chance)


def poisson(share):
    return lambda true: stats.poisson(share * true)


def negative_binomial(share, k):
    return lambda true: stats.nbinom(k, k / (k + share * true))


def reports(added, times, values, laws):
    laws = laws if isinstance(laws, list) else [laws] * len(values)
    return added, list(zip(times, values, laws, strict=True))


def fatal(when=1.2):
    """Written twice: as a user would, and as explicit flows."""
    flows = {
        "onset": ep.contact("S", "I", by="I", rate=ep.piecewise(0.5, [(when, 0.2)])),
        "death": ep.period("I", None, mean=2),
        "recovery": ep.period("I", "R", mean=3),
    }

    def explicit(x, t):
        return [
            ("onset", "S", "I", (0.5 if t < 1.2 else 0.2) * x["S"] * x["I"]),
            ("death", "I", None, x["I"] / 2),
            ("recovery", "I", "R", x["I"] / 3),
        ]

    initial = {"S": 3, "I": 1, "R": 0}
    return {"initial": initial, "flows": flows}, (initial, explicit)


def predators():
    flows = {
        "birth": ep.birth("prey", by="prey", rate=0.1, imported=0.2),
        "meal": ep.contact("prey", "hunter", by="hunter", rate=0.3),
        "death": ep.period("hunter", None, mean=1.5),
    }

    def explicit(x, t):
        return [
            ("birth", None, "prey", 0.1 * x["prey"] + 0.2),
            ("meal", "prey", "hunter", 0.3 * x["prey"] * x["hunter"]),
            ("death", "hunter", None, x["hunter"] / 1.5),
        ]

    initial = {"prey": 1, "hunter": 1}
    return {"initial": initial, "flows": flows}, (initial, explicit)


LEAVING = "death", "recovery"
FORMS = {
    "two flows on unlike intervals": (
        fatal,
        {
            "observed": {"onset": counts([1, NAN, 0]), "death": counts([1], width=2)},
            "reporting": {"death": 0.8},
        },
        [
            reports({"onset"}, [1, 2, 3], [1, NAN, 0], binomial(1)),
            reports({"death"}, [2], [1], binomial(0.8)),
        ],
    ),
    "noise that changes": (
        fatal,
        {
            "seen": "onset",
            "observed": counts([2, NAN, 0, 0], width=0.5),
            "noise": "negative_binomial",
            "reporting": ep.piecewise(1.5, {1: 0.6, 1.75: 0.2}),
            "dispersion": ep.piecewise(0.7, {1: 4}),
        },
        [
            reports(
                {"onset"},
                [0.5, 1, 1.5, 2],
                [2, NAN, 0, 0],
                [negative_binomial(*x) for x in [(1.5, 0.7), (0, 1), (0.6, 4), (0.4, 4)]],
            )
        ],
    ),
    "cases with beds": (
        fatal,
        {
            "observed": {"onset": counts([1, 0]), ("I", "R"): ep.Prevalence([0.5, 2.5], [1, 0])},
            "noise": {"onset": "poisson", ("I", "R"): "negative_binomial"},
            "dispersion": 2,
            "reporting": 0.7,
        },
        [
            reports({"onset"}, [1, 2], [1, 0], poisson(0.7)),
            reports({"I", "R"}, [0.5, 2.5], [1, 0], negative_binomial(0.7, 2)),
        ],
    ),
    "a sum and a part of it": (
        fatal,
        {"observed": {LEAVING: counts([2], width=2), "death": counts([1, 0])}, "reporting": 0.9},
        [
            reports(LEAVING, [2], [2], binomial(0.9)),
            reports({"death"}, [1, 2], [1, 0], binomial(0.9)),
        ],
    ),
    "births and exits": (
        predators,
        {"observed": {"birth": counts([1], width=1.5), "hunter": ep.Prevalence([1], [1])}},
        [reports({"birth"}, [1.5], [1], binomial(1)), reports({"hunter"}, [1], [1], binomial(1))],
    ),
}


@pytest.mark.parametrize("step", [None, 0.5])
@pytest.mark.parametrize("form", FORMS)
def test_both_filters_and_the_simulator(form, step):
    model, options, series = FORMS[form]
    if step and form == "noise that changes":  # a change within a step waits for the next
        series = [(series[0][0], [*series[0][1][:3], (2, 0, negative_binomial(0.6, 4))])]
    arguments, explicit = model()
    exact = dense_series.log_likelihood(*explicit, series, changes=[1.2], step=step)
    variable = declared(**arguments, **options, dynamics=step or "events")
    assert_all_agree(variable, exact, simulated=True)


@pytest.mark.parametrize(("start", "step"), [(-0.7, None), (0.4, None), (-0.7, 0.5)])
def test_unknown_times_of_a_change_and_of_the_start(start, step):
    with pm.Model():
        arguments, explicit = fatal(pm.Uniform("when", 0, 3))
        options = {"start": pm.Normal("start"), "dynamics": step or "events"}
        op = ep.Compartments(
            "y", **arguments, seen="onset", observed=counts([1, 1]), **options
        ).owner.op
    series = [reports({"onset"}, [0, 1, 2], [NAN, 1, 1], binomial(1))]
    first = -0.5 if step else start
    exact = dense_series.log_likelihood(*explicit, series, changes=[1.2], step=step, start=first)
    likelihood, theta, observed = op.density.likelihood, np.array([1.2, start]), np.array([1, 1])
    assert likelihood.log_likelihood(np.array([0.3, -2]), observed) != pytest.approx(exact, abs=0.1)
    assert likelihood.log_likelihood(theta, observed) == pytest.approx(exact, abs=FILTER_ERROR)
    assert_unbiased(likelihood, theta, observed, exact)
    fits = (op.rng_fn(np.random.default_rng(1), theta, 0.0, (4000,)) == observed).all(axis=1)
    assert stats.sem(fits) < 0.1 * np.exp(exact)
    assert fits.mean() == pytest.approx(np.exp(exact), abs=4 * stats.sem(fits))


def test_unknown_changes_act_in_the_order_of_their_times():
    with pm.Model():
        rate = ep.piecewise(0.5, [(pm.Normal("a"), 0.1), (pm.Normal("b"), 0.9)])
        unknown = streams.sir(5, rate, seen="onset", observed=counts([1, 1, 1]))
    with pm.Model():
        rate = ep.piecewise(0.5, {0.5: 0.9, 2.2: 0.1})
        known, observed = parts(streams.sir(5, rate, seen="onset", observed=counts([1, 1, 1])))
    found = parts(unknown)[0].log_likelihood(np.array([2.2, 0.5]), observed)
    assert found == pytest.approx(known.log_likelihood(NOTHING, observed), abs=1e-12)


def test_exact_times_beside_counts_add_up_to_their_count():
    arguments, explicit = fatal()
    onsets, deaths = counts([1, 1]), ep.Events([0.5], 1)
    variable = declared(**arguments, observed={"onset": onsets, "death": deaths})
    likelihood, observed = parts(variable)
    series = [
        reports({"onset"}, [1, 2], [1, 1], binomial(1)),
        reports({"death"}, [1], [1], binomial(1)),
    ]
    exact = np.exp(dense_series.log_likelihood(*explicit, series, changes=[1.2]))

    def density(times):
        return np.exp([likelihood.log_likelihood(NOTHING, np.array([1, 1, t])) for t in times])

    assert integrate.fixed_quad(density, 0, 1, n=8)[0] == pytest.approx(exact, rel=FILTER_ERROR)
    assert_unbiased(likelihood, NOTHING, observed, np.log(density([0.5])[0]))
    draws = variable.owner.op.rng_fn(np.random.default_rng(1), NOTHING, 0.0, (8000,))
    fits = (draws[:, :2] == 1).all(axis=1) & (np.isfinite(draws[:, 2:]).sum(axis=1) == 1)
    assert stats.sem(fits) < 0.1 * exact
    assert fits.mean() == pytest.approx(exact, abs=4 * stats.sem(fits))


def test_one_series_may_be_over_while_another_is_watched():
    arguments, explicit = fatal()
    variable = declared(
        **arguments, observed={"onset": counts([1], over=True), "death": counts([0, 1])}
    )
    series = [
        reports({"onset"}, [1, 60], [1, 0], binomial(1)),
        reports({"death"}, [1, 2], [0, 1], binomial(1)),
    ]
    exact = dense_series.log_likelihood(*explicit, series, changes=[1.2])
    assert_all_agree(variable, exact, simulated=False)


def test_series_with_dates_share_the_earliest_origin():
    days, arguments = pd.date_range("2024-05-01", periods=3), fatal("2024-05-02")[0]
    dated = {
        "death": counts(pd.Series([1, 0], days[1:])),
        "onset": counts(pd.Series([1, 1, 0], days)),
    }
    variable = declared(**arguments, observed=dated)
    plain = {"death": counts([NAN, 1, 0]), "onset": counts([1, 1, 0])}
    likelihood, observed = parts(declared(**fatal(1)[0], observed=plain))
    assert_all_agree(variable, likelihood.log_likelihood(NOTHING, observed), simulated=True)
    assert "'death' begins 1 day(s) after" in " ".join(variable.owner.op.data_notes)


@pytest.mark.parametrize("noise", ["binomial", "poisson"])
def test_steps_in_a_large_population(noise):
    """Each of 100,000 people leaves at rate 0.3, so their days are multinomial."""
    chances, days = -np.diff(np.exp(-0.3 * np.arange(4))), [26_000, 19_100, 14_250]
    if noise == "binomial":
        exact = stats.multinomial.logpmf(
            [*days, 1e5 - sum(days)], 1e5, [*chances, 1 - sum(chances)]
        )
    else:
        days, true = days[:1], np.arange(24_000, 28_000)
        exact = np.log(stats.binom.pmf(true, 1e5, chances[0]) @ stats.poisson.pmf(days[0], true))
    arguments = {"initial": {"I": 100_000}, "flows": {"out": ep.period("I", None, mean=1 / 0.3)}}
    options = {"noise": noise, "dynamics": 0.25, "method": "particles"}
    likelihood, observed = parts(
        declared(**arguments, seen="out", observed=counts(days), **options)
    )
    assert_unbiased(likelihood, NOTHING, observed, exact)


def ode_model(mean_latent):
    """Births, waning, a change at an unknown time, and two series."""
    with pm.Model() as model:
        rate, when = pm.LogNormal("rate") / 1e5, pm.Uniform("when", 0, 30)
        flows = {
            "infection": ep.contact("S", "E", by="I", rate=ep.piecewise(rate, [(when, rate / 2)])),
            "onset": ep.period("E", "I", mean=mean_latent),
            "death": ep.period("I", None, mean=20),
            "recovery": ep.period("I", "S", mean=3),
            "birth": ep.birth("S", by=["S", "I"], rate=0.01, imported=5),
        }
        ep.Compartments(
            "y",
            initial={"S": 1e5, "I": pm.LogNormal("first", 3)},
            flows=flows,
            observed={"onset": counts([300, NAN, 9000], width=8), "I": ep.Prevalence([10], [700])},
            noise={"onset": "negative_binomial", "I": "poisson"},
            dispersion=5,
            reporting=0.5,
            dynamics="ode",
        )

    def change(time, state):
        s, e, i, _ = state
        infected, ill = (0.9 if time < 12.3 else 0.45) / 1e5 * s * i, e / mean_latent
        return i / 3 - infected + 0.01 * (s + i) + 5, infected - ill, ill - i / 20 - i / 3, ill

    solver = {"method": "Radau", "t_eval": [8, 10, 16, 24], "rtol": 1e-9}
    path = integrate.solve_ivp(change, (0, 24), [1e5, 0, 17.5, 0], **solver).y
    laws = [negative_binomial(0.5, 5)(x) for x in (path[3, 0], path[3, 3] - path[3, 2])]
    return model, [*laws, poisson(0.5)(path[2, 1])]


@pytest.mark.parametrize("mean_latent", [0.8, 1e-3, 1e-7], ids=["mild", "stiff", "very stiff"])
def test_the_differential_equations_against_scipy(mean_latent):
    model, laws = ode_model(mean_latent)
    variable, point = model["y"], {"rate": 0.9, "when": 12.3, "first": 17.5}
    likelihood, observed = parts(variable)
    theta = variable.owner.inputs[2].eval(point)
    exact = sum(law.logpmf(x) for law, x in zip(laws, observed, strict=True))
    assert likelihood.log_likelihood(theta, observed) == pytest.approx(exact, abs=FILTER_ERROR)
    draws = variable.owner.op.rng_fn(np.random.default_rng(1), theta, 0.0, (400,))
    for law, column in zip(laws, draws.T, strict=True):
        levels = law.cdf(column) - np.random.default_rng(2).random(400) * law.pmf(column)
        assert stats.kstest(levels, "uniform").pvalue > 1e-4


def test_the_gradient_of_the_differential_equations_gives_the_change_along_a_line():
    model = ode_model(0.8)[0]
    both = pytensor.function(model.value_vars, [model.logp(), model.dlogp()])
    begin, way = np.array([-0.1, -0.3, 2.9]), np.array([0.1, 0.2, -0.2])
    rise = integrate.fixed_quad(lambda u: [both(*begin + x * way)[1] @ way for x in u], 0, 1, n=6)
    assert rise[0] == pytest.approx(both(*begin + way)[0] - both(*begin)[0], abs=1e-3)


@pytest.mark.parametrize("dynamics", ["events", 0.5, "ode"])
def test_explosive_rates_give_a_number_or_zero(dynamics):
    with pm.Model():
        flows = {
            "birth": ep.birth("N", by="N", rate=pm.Exponential("rate")),
            "death": ep.period("N", None, mean=pm.Exponential("mean")),
        }
        options = {"noise": "negative_binomial", "dispersion": pm.Exponential("k")}
        data = {"seen": "N", "observed": ep.Prevalence([1, 2, 3], [2, 0, 5]), "dynamics": dynamics}
        likelihood, observed = parts(
            ep.Compartments("y", initial={"N": 2}, flows=flows, **data, **options)
        )
    likelihood = replace(likelihood, particles=8, work=1.0, exact=dynamics == "ode")
    for theta in [[1, 8, 1], [1e-12, 1e-9, 1e-9], [1e300, 0, np.inf], [1, 1e9, 1]]:
        assert likelihood.log_likelihood(np.array(theta, float), observed) < 0
