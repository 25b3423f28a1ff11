"""`prior_sensitivity` shares its work, and each value is right."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op
from reference import curves
from reference.curves import PRIORS, Y, of_mean
from reference.spaces import gaussian
from scipy import stats
from scipy.special import logsumexp

import pymc_mixbf as mbf
from pymc_mixbf._run.fit import Fits

run = partial(mbf.prior_sensitivity, random_seed=1, progressbar=False)
OF_GRID = 1e-5  # the error of the exact values


@pytest.fixture
def fitted(monkeypatch):
    """How often each model is fitted in full."""
    counts, fit = Counter(), Fits._fit

    def counted(self, index, *arguments):
        counts[self.candidates[index].name] += 1
        return fit(self, index, *arguments)

    monkeypatch.setattr(Fits, "_fit", counted)
    return counts


def assert_exact(curve, exact, most=0.03):
    table = curve.summary()
    assert table["reliable"].all()
    assert table["mcse"].max() < most
    z = (table["log_bf"] - list(map(exact, table.index))) / np.hypot(table["mcse"], OF_GRID)
    assert z.abs().max() < 4


def normal(scale):
    return of_mean(lambda: pm.Normal("mean", 0, scale))


def normal_exact(scale):
    return gaussian(Y, np.full((20, 1), scale), 1.0) - stats.norm.logpdf(Y).sum()


@pytest.mark.parametrize("case", PRIORS)
def test_each_value_is_right_with_few_fits(case, fitted):
    models, exact, values = PRIORS[case]
    assert_exact(run(models, Y, values=values), exact)
    assert fitted["null"] == 1
    assert fitted["effect"] <= 0.6 * len(values)


def test_whole_numbers_and_fractions_share_their_fits_and_have_their_own_posteriors(fitted):
    curve = run(normal, Y, values=[0.1, 0.25, 0.3, 1, 2.0, 300], posteriors=True, target_mcse=0.005)
    assert_exact(curve, normal_exact, 0.005)
    assert fitted["effect"] <= 3
    result = next(
        r for r in curve.results.values() if "reweighed" in set(r.diagnostics["alignment"])
    )
    (scale,) = (value for value, own in curve.results.items() if own is result)
    draws, precision = result.posterior("effect").posterior["mean"], 20 + scale**-2
    assert float(draws.mean()) == pytest.approx(Y.sum() / precision, abs=0.1 / precision**0.5)
    assert f"mean ~ Normal(mu=0, sigma={scale:g})" in result.report()


def test_a_discrete_support_is_never_borrowed():
    def exact(low):
        means = np.arange(low, low + 2)[:, None]
        return (
            logsumexp(stats.norm.logpdf(Y, means).sum(axis=1))
            - np.log(2)
            - stats.norm.logpdf(Y).sum()
        )

    curve = run(
        lambda v: of_mean(lambda: pm.DiscreteUniform("mean", v, v + 1)), Y, values=[-1, 1, 3]
    )
    assert_exact(curve, exact)


def test_a_value_that_a_custom_density_holds_is_seen():
    def models(scale):
        def logp(x):
            return pm.logp(pm.Normal.dist(0, scale), x)

        return of_mean(lambda: pm.CustomDist("mean", logp=logp))

    assert_exact(run(models, Y, values=[0.3, 1.1, 3.3], target_mcse=0.01), normal_exact)


def test_a_value_that_an_operation_of_the_users_holds_is_seen():
    def models(scale):
        class Scaled(Op):
            itypes, otypes, __props__ = [pt.dscalar], [pt.dscalar], ()

            def perform(self, node, inputs, outputs):
                outputs[0][0] = np.array(scale * inputs[0])

        return of_mean(lambda: Scaled()(pm.Normal("unit")))

    assert_exact(run(models, Y, values=[0.3, 3.3], target_mcse=0.01), normal_exact)


def test_one_model_whose_data_are_set_anew_for_each_value():
    with pm.Model() as effect:
        pm.Normal("y", pm.Normal("mean", 0, pm.Data("scale", 1.0)), 1, observed=Y)

    def models(scale):
        pm.set_data({"scale": scale}, effect)
        return {"effect": effect, "null": lambda: curves.null(Y)}

    assert_exact(run(models, values=[0.3, 0.6, 1.2]), normal_exact)


def test_bad_values_fail_alone():
    def models(value):
        own = normal(value)
        return own | {"null": lambda y: curves.null(y + 1)} if value == 0.7 else own

    with pytest.warns(UserWarning, match="2 of 6 comparisons failed"):
        curve = run(models, Y, values=[-1.5, 0.3, 0.6, 0.7, 0.9, 1.2])
    assert "invalid parameters" in curve.errors[-1.5]
    assert "data" in curve.errors[0.7]
    row = curve.summary().loc[0.6]
    assert row["log_bf"] == pytest.approx(normal_exact(0.6), abs=4 * row["mcse"])


def test_an_executor_and_a_folder_give_the_same(tmp_path, fitted):
    again = partial(run, normal, Y, values=[0.3, 0.6, 1.2, 2.4], target_mcse=0.01)
    with ThreadPoolExecutor(2) as executor:
        first = again(executor=executor, folder=tmp_path).summary()
    pd.testing.assert_frame_equal(again().summary(), first)
    (tmp_path / "000001.nc").unlink()
    fitted.clear()
    assert_exact(again(folder=tmp_path), normal_exact)
    assert fitted == {"effect": 1, "null": 1}


def test_pairs_draw_a_map():
    plt.switch_backend("agg")
    values = [[scale, side] for scale in (0.01, 0.1, 1.0) for side in (0, 1)]
    curve = run(lambda v: mbf.defaults.t_test(v[0], ["less", "greater"][v[1]]), Y, values=values)
    ax = curve.plot()
    ax.figure.canvas.draw()
    assert ax.images[0].get_array()[1, 2] == curve.results[1.0, 1].log_bf("effect", "null")
    assert "for 'effect' above" in ax.figure.axes[1].get_ylabel()
    plt.close("all")


def test_inclusion_bayes_factors_of_terms_and_of_groups(tmp_path):
    plt.switch_backend("agg")

    def anova(scale):
        return mbf.defaults.Linear("RT ~ shape * color + (1|ID)", fixed=scale)

    puzzles = mbf.datasets.puzzles()
    curve, again = (run(anova, puzzles, values=[0.5, 1], folder=tmp_path) for _ in range(2))
    pd.testing.assert_frame_equal(curve.inclusion(), again.inclusion())
    row = curve.inclusion().loc[0.5, "shape"]
    assert row["log_bf"] == pytest.approx(1.19693, abs=4 * np.hypot(row["mcse"], 2e-4))
    assert curve.summary(["shape"], [])["log_bf"][1] == curve.results[1].log_bf("shape", [])
    assert len(curve.plot().containers) == 3
    assert "'shape + color + shape:color' over '(none)'" in repr(curve)

    tests = run(mbf.defaults.t_test, Y, values=[0.5, 1])
    table = tests.inclusion({"effect": ["effect"]})
    assert table["log_bf"].tolist() == pytest.approx(tests.summary()["log_bf"].tolist())
    assert len(tests.plot_inclusion({"effect": ["effect"]}).containers) == 1
    plt.close("all")
