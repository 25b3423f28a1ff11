"""Both filters and the simulator, at fixed parameters, against exact likelihoods."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from epidemics.checks import FILTER_ERROR, assert_all_agree, assert_unbiased, declared, parts
from reference import compartments
from reference.dense_chain import DenseChain
from scipy import special, stats

from pymc_mixbf import epidemics as ep
from pymc_mixbf.epidemics._compartments.particles import rough_misfit

NAN = np.nan
pytestmark = pytest.mark.usefixtures("no_compiling")


@pytest.mark.parametrize("name", compartments.CASES)
def test_the_reference_points(name):
    at = compartments.CASES[name]["at"]
    with pm.Model() as model:
        compartments.model(name)(compartments.data(name))
    variable, point = model["cases"], {model[key]: x for key, x in at["parameters"].items()}
    logp = pm.logp(variable, variable.tag.observations).sum().eval(point)
    assert logp == pytest.approx(at["log_likelihood"], abs=FILTER_ERROR)
    if "spread" not in compartments.CASES[name]:
        likelihood, observed = parts(variable)
        assert_unbiased(likelihood, variable.owner.inputs[2].eval(point), observed, logp)


# Each model is written twice: as a user would, and as explicit moves.
def waning(reporting=1):
    flows = {
        "infection": ep.contact("S", "I", by="I", rate=0.5, imported=ep.piecewise(0.1, {1.5: 0})),
        "recovery": ep.period("I", "R", mean=ep.piecewise(2, {2.5: 0.7})),
        "waning": ep.period("R", "S", mean=1.5),
    }

    def moves(x, t):
        return [
            ("S", "I", x["S"] * (0.5 * x["I"] + 0.1 * (t < 1.5)), reporting),
            ("I", "R", x["I"] / (2 if t < 2.5 else 0.7), 0),
            ("R", "S", x["R"] / 1.5, 0),
        ]

    arguments = {"initial": {"S": 3}, "flows": flows, "seen": "infection", "reporting": reporting}
    return arguments, DenseChain({"S": 3, "I": 0, "R": 0}, moves, [1.5, 2.5])


def competing(seen):
    """Death competes with an Erlang recovery, and the latent are a little infectious."""
    flows = {
        "infection": ep.contact("S", "E", by={"I": 1, "E": 0.3}, rate=0.6),
        "onset": ep.period("E", "I", mean=0.8),
        "recovery": ep.period("I", "R", mean=2, stages=2),
        "death": ep.period("I", "R", mean=1.5),
    }

    def moves(x, t):
        chance = 0.9 if t < 1.2 else 0.6
        return [
            ("S", "E", 0.6 * x["S"] * (x["I1"] + x["I2"] + 0.3 * x["E"]), 0),
            ("E", "I1", x["E"] / 0.8, chance * (seen == "onset")),
            ("I1", "I2", x["I1"], 0),
            ("I2", "R", x["I2"], 0),
            *((i, "R", x[i] / 1.5, chance * (seen == "death")) for i in ("I1", "I2")),
        ]

    arguments = {"initial": {"S": 3, "I": 1}, "flows": flows, "seen": seen}
    arguments["reporting"] = ep.piecewise(0.9, {1.2: 0.6})
    return arguments, DenseChain({"S": 3, "E": 0, "I1": 1, "I2": 0, "R": 0}, moves, [1.2])


MODELS = {
    "waning": waning(),
    "waning, under-reported": waning(0.7),
    "onsets": competing("onset"),
    "deaths": competing("death"),
}


@pytest.mark.parametrize("over", [False, True])
@pytest.mark.parametrize("model", MODELS)
def test_counts_with_an_unwatched_interval(model, over):
    (arguments, chain), edges, counts = MODELS[model], [0, 1, 2, 3.5], [1, NAN, 1]
    events = ep.Events.from_counts(counts, edges=edges, over=over)
    exact = chain.counts(edges, counts, over)
    assert_all_agree(declared(**arguments, observed=events), exact, simulated=not over)


@pytest.mark.parametrize("end", [None, 2.0, 3.0])
@pytest.mark.parametrize("model", MODELS)
def test_times_with_a_tie(model, end):
    (arguments, chain), times = MODELS[model], [0.4, 2.0, 2.0]
    variable = declared(**arguments, observed=ep.Events(times, end))
    assert_all_agree(variable, chain.times(times, end), simulated=False)


@pytest.mark.parametrize("noise", ["binomial", "poisson"])
def test_prevalence_in_a_compartment_of_two_stages(noise):
    def chance(value, x, t):
        present, share = x["I1"] + x["I2"], 0.9 if t < 1.2 else 0.6
        law = stats.binom(present, share) if noise == "binomial" else stats.poisson(present * share)
        return law.pmf(value)

    arguments, chain = competing("I")
    surveys = ep.Prevalence([0, 1.2, 2, 2.5], [1, 1, NAN, 1])
    exact = chain.prevalence([0, 1.2, 2.5], [1, 1, 1], chance)
    assert_all_agree(declared(**arguments, observed=surveys, noise=noise), exact, simulated=True)


def test_simulated_times_have_the_exact_law():
    arguments, chain = MODELS["deaths"]
    variable = declared(**arguments, observed=ep.Events([0.4], 3.0))
    times = variable.owner.op.rng_fn(np.random.default_rng(2), np.zeros(0), 0.0, (8000,))
    fits = ((times <= 1).sum(axis=1) == 1) & (np.isfinite(times).sum(axis=1) == 2)
    exact = np.exp(chain.counts([0, 1, 3], [1, 1]))
    assert stats.sem(fits) < 0.05 * exact
    assert fits.mean() == pytest.approx(exact, abs=4 * stats.sem(fits))


def test_outbreaks_multiply_and_each_has_its_own_dates():
    def variable(initial, observed, change):
        rate = ep.piecewise(0.4, {change: 0.1})
        flows = {"i": ep.contact("S", "I", by="I", rate=rate), "r": ep.period("I", "R", mean=2)}
        return declared(initial=initial, flows=flows, seen="i", observed=observed)

    starts, counts = [{"S": 2, "I": 1}, {"S": 3, "I": 2}], [[1, 0], [2, 0, 0]]
    days = pd.date_range("2024-05-01", periods=3)
    dated = [ep.Events.from_counts(pd.Series(c, days[-len(c) :])) for c in counts]
    exact = 0.0
    for start, own, change in zip(starts, counts, (1, 2), strict=True):
        likelihood, observed = parts(variable(start, ep.Events.from_counts(own), change))
        exact += likelihood.log_likelihood(np.zeros(0), observed)
    assert_all_agree(variable(starts, dated, "2024-05-03"), exact, simulated=True)


def seir(counts, people, **options):
    flows = {
        "infection": ep.contact("S", "E", by="I", rate=0.4 / people),
        "onset": ep.period("E", "I", mean=2),
        "removal": ep.period("I", "R", mean=2),
    }
    events = ep.Events.from_counts(counts)
    return declared(
        initial={"S": people, "I": 1}, flows=flows, seen="onset", observed=events, **options
    )


def test_the_exact_filter_keeps_a_state_that_only_later_data_need():
    """One susceptible, whose onset comes on day 90: by then nearly every path has ended."""
    likelihood, observed = parts(seir([0] * 89 + [1], 1))
    # Infection at s has density 0.4 exp(-0.9 s), so an onset at t has 0.5 exp(-t / 2), nearly.
    exact = -89 / 2 + np.log(-np.expm1(-0.5))
    assert likelihood.log_likelihood(np.zeros(0), observed) == pytest.approx(exact, abs=1e-6)


def test_the_filters_agree_on_a_burst_that_the_model_finds_absurd():
    likelihood, observed = parts(seir([1, 0, 0, 25, 0, 0, 0, 0, 0, 0, 0, 0, 2, 1], 100_000))
    exact = likelihood.log_likelihood(np.zeros(0), observed)
    assert -120 < exact < -50
    assert_unbiased(likelihood, np.zeros(0), observed, exact, particles=1000, runs=100, most=0.1)


def test_particles_are_calibrated_where_there_is_no_exact_answer():
    """Simulation-based calibration, among 400 people with three latent stages.

    The prior is uniform on ten fresh points, of which the first makes the data. Under the right
    posterior, the mass below that point is uniform, in the order of any quantity.
    """
    with pm.Model():
        rate, latent, seen = pm.Gamma("rate", 2, 900), pm.Gamma("m", 9, 3), pm.Beta("seen", 7, 3)
        flows = {
            "infection": ep.contact("S", "E", by="I", rate=rate),
            "onset": ep.period("E", "I", mean=latent, stages=3),
            "removal": ep.period("I", "R", mean=3),
        }
        arguments = {"initial": {"S": 392, "I": 8}, "seen": "onset", "reporting": seen}
        blank = ep.Events.from_counts(np.zeros(8), width=3)
        op = ep.Compartments(
            "cases", flows=flows, observed=blank, **arguments, particles=48
        ).owner.op
    likelihood = op.density.likelihood
    rng, levels, sizes = np.random.default_rng(4), [], []
    for _ in range(300):
        points = [0.7, 0.002, 3] * np.exp(rng.normal(0, [0.1, 0.2, 0.2], (10, 3))).clip(0, 1.4)
        counts = op.outbreak(0, points[0], rng)[0]
        weights = special.softmax([likelihood.log_likelihood(x, counts) for x in points])
        # A quantity that depends on the data too. The estimate itself shares the weights' noise.
        tables = likelihood.schedule.tables(likelihood.vector.filled(points[0]), counts)
        misfits = [rough_misfit(*tables, likelihood.vector.filled(x))[0] for x in points]
        quantities = np.column_stack([points, misfits])
        below, tied = (weights @ order(quantities, quantities[0]) for order in (np.less, np.equal))
        levels.append(below + rng.random(4) * tied)
        sizes.append(counts.sum())
    assert np.median(sizes) > 100
    assert stats.kstest(levels, "uniform", axis=0).pvalue.min() > 0.001


@pytest.mark.parametrize("name", ["sir_underreported", "seir_removal_times"])
def test_the_gradient_gives_the_change_along_a_line(name):
    with pm.Model() as model:
        compartments.model(name)(compartments.data(name))
    both = pytensor.function(model.value_vars, [model.logp(), model.dlogp()])
    ends = np.array([[0.1, -0.6, 0.3], [0.5, -0.2, -0.1]])
    nodes, weights = np.polynomial.legendre.leggauss(4)
    slopes = [both(*(ends.mean(axis=0) + x * np.diff(ends, axis=0)[0] / 2))[1] for x in nodes]
    rise = weights @ slopes @ np.diff(ends, axis=0)[0] / 2
    assert rise == pytest.approx(both(*ends[1])[0] - both(*ends[0])[0], abs=1e-4)


@pytest.mark.parametrize("exact", [True, False])
def test_far_fetched_values_give_a_number_or_zero(exact):
    with pm.Model() as model:
        compartments.model("seir_onset_counts")(compartments.data("seir_onset_counts"))
    likelihood, observed = parts(model["cases"])
    likelihood, rng = replace(likelihood, exact=exact, particles=20), np.random.default_rng(3)
    for theta in [*np.exp(rng.uniform(-25, 25, (12, 3))), [1e300, 1e-299, 1e300], [0, 1, np.inf]]:
        assert likelihood.log_likelihood(np.array(theta), observed) < 0
    for theta in ([-1, 1, 1], [1, 0, 1], [NAN, 1, 1], [np.inf, 1, 1]):
        assert likelihood.log_likelihood(np.array(theta, float), observed) == -np.inf
