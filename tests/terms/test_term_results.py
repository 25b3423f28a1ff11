"""What a comparison of terms shows, draws and saves, and the declarations that it refuses."""

import pickle
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_mixbf as mbf

run = partial(mbf.compare_terms, random_seed=1, progressbar=False)
RNG = np.random.default_rng(0)
X = np.linalg.qr(RNG.normal(size=(50, 3)))[0]
Y = X @ [5.0, 2.4, 0.0] + np.linalg.qr(X, "complete")[0][:, 3:] @ RNG.normal(size=47)
NAMES = ["dose", "<b>a + $b$", "weight/kg"]
SHRINKAGE = 16 / 17  # of a slope, whose prior has a standard deviation of 4
LOG_BF = (SHRINKAGE * (X.T @ Y) ** 2 - np.log(17)) / 2


def model():
    slopes = [pm.Normal(f"b{j}", 0, 4) for j in range(3)]
    pm.Deterministic("odds", pm.math.exp(slopes[1]))
    mean = sum(mbf.optional(name, b * x) for name, b, x in zip(NAMES, slopes, X.T, strict=True))
    pm.Normal("y", pm.Deterministic("mean", mean), 1, observed=Y)


@pytest.fixture(scope="module")
def result():
    return run(model)


def test_printing_leads_with_the_terms_and_then_the_models(result):
    text = repr(result)
    assert text.startswith(
        "The data support 'dose' and '<b>a + $b$'.\nThey speak against 'weight/kg'."
    )
    assert text.index("prior") < text.index("dose + <b>a + $b$ ")
    assert "<b>a" not in result._repr_html_()
    table = result.inclusion()
    assert table["mcse"].max() < 0.001
    assert (np.abs(table["log_bf"] - LOG_BF) < 4 * table["mcse"]).all()
    best = result.summary().index[0]
    assert result.log_bf(best, []) == pytest.approx(LOG_BF[:2].sum(), abs=4 * result.mcse(best, []))


def test_the_trace_has_an_indicator_for_each_term(result):
    shares = result.trace.posterior["included"].mean(["chain", "draw"]).to_series()
    assert shares.to_dict() == pytest.approx(result.inclusion()["probability"].to_dict(), abs=0.002)


def test_averaged_coefficients_have_a_mass_at_zero(result):
    trace, chance = result.averaged(), 1 / (1 + np.exp(-LOG_BF[1]))
    draws, is_in = trace.posterior, trace.sample_stats["included"].sel(term=NAMES[1]) == 1
    assert ((draws["b1"] != 0) == is_in).all()
    assert float(is_in.mean()) == pytest.approx(chance, abs=0.002)
    assert float(draws["b1"].mean()) == pytest.approx(chance * SHRINKAGE * 2.4, abs=0.08)
    assert float(draws["b1"].where(is_in).std()) == pytest.approx(SHRINKAGE**0.5, rel=0.06)
    slopes = np.stack([draws[f"b{j}"] for j in range(3)], axis=2)
    np.testing.assert_allclose(draws["mean"], slopes @ X.T, atol=1e-12)
    np.testing.assert_allclose(draws["odds"], np.exp(draws["b1"]))
    filled = result.averaged("b1", fill=np.nan).posterior
    assert list(filled.data_vars) == ["b1"]
    assert (filled["b1"].notnull() == is_in).all()
    assert set(result.posterior(["dose"]).posterior.data_vars) == {"b0", "mean"}
    with pytest.raises(KeyError, match="No model has a variable named 'c'"):
        result.averaged("c")


@pytest.mark.parametrize("way", ["file", "pickle"])
def test_it_is_saved_whole(result, way, tmp_path):
    result.save(tmp_path / "terms.nc")
    again = mbf.load(tmp_path / "terms.nc") if way == "file" else pickle.loads(pickle.dumps(result))
    assert repr(again) == repr(result)
    pd.testing.assert_frame_equal(pd.DataFrame(again.summary()), pd.DataFrame(result.summary()))
    for ask in lambda r: r.averaged(), lambda r: r.posterior(NAMES[1:]), lambda r: r.trace:
        for name, array in ask(result).posterior.data_vars.items():
            xr.testing.assert_equal(ask(again).posterior[name], array)
    again.save(tmp_path / "small.nc", posteriors=False)
    with pytest.raises(ValueError, match="saved without averaged draws"):
        mbf.load(tmp_path / "small.nc").averaged()


def test_a_damaged_file_is_refused(result, tmp_path):
    result.save(path := tmp_path / "terms.nc", posteriors=False)
    path.write_bytes(path.read_bytes()[:-84])
    with pytest.raises(ValueError, match="damaged"):
        mbf.load(path)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_plots(result):
    plt.switch_backend("agg")
    ax = result.plot()
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_yticklabels()] == NAMES
    drawn = [bar.lines[0].get_xdata()[0] for bar in ax.containers]
    assert drawn == result.inclusion()["log_bf"].tolist()
    assert {"evidence for the term", "evidence against the term"} <= {
        t.get_text() for t in ax.texts
    }
    assert "logarithmic" in ax.get_xlabel()
    ax = result.plot_models(2)
    ax.figure.canvas.draw()
    assert np.round([bar.get_center() for bar in ax.patches]).tolist() == [[0, 0], [0, 1], [1, 0]]
    plt.close("all")


def test_terms_keeps_the_rest_in_every_model():
    result = run(model, terms=["weight/kg"], target_mcse=0.01)
    assert result.terms == ("weight/kg",)
    assert (error := result.mcse("weight/kg", [])) < 0.01
    assert result.log_bf(["dose", "weight/kg"], []) == pytest.approx(LOG_BF[2], abs=4 * error)
    assert "Every model also has 'dose' and" in " ".join(repr(result).split())
    assert result.notes[-1].startswith("Reached target_mcse=0.01")


def total(parts):
    return sum(mbf.optional(name, parts[..., i]) for i, name in enumerate(NAMES))


@pytest.mark.parametrize(
    "mean",
    [
        lambda: X @ (pm.Normal("b", 0, 4, shape=3) * pt.stack([mbf.optional(n, 1) for n in NAMES])),
        lambda: total(pm.Normal("b", 0, 4, shape=3) * X),
        lambda: total(pm.MvNormal("b", np.zeros(3), 16 * np.eye(3)) * X),
        lambda: total(pm.Deterministic("b", 1 + 4 * pm.Normal("z", -0.25, shape=3)) * X),
    ],
    ids=["masked", "broadcast", "joint", "derived"],
)
def test_elements_of_a_vector_are_zero_where_their_terms_are_out(mean):
    result = run(declared(mean))
    table, trace = result.inclusion(), result.averaged()
    assert table["mcse"].max() < 0.005
    assert (np.abs(table["log_bf"] - LOG_BF) < 4 * table["mcse"] + 1e-9).all()
    np.testing.assert_array_equal(trace.posterior["b"] != 0, trace.sample_stats["included"])


def test_a_variable_that_only_the_absence_of_a_kept_term_would_need():
    def mean():
        kept = mbf.optional("kept", 0.0, otherwise=pm.Normal("unused"))
        return kept + mbf.optional("dose", pm.Normal("b", 0, 4) * X[:, 0])

    result = run(declared(mean), terms=["dose"])
    assert result.log_bf("dose", []) == pytest.approx(
        LOG_BF[0], abs=4 * result.mcse("dose", []) + 1e-9
    )
    assert (result.averaged().posterior["unused"] == 0).all()


def in_a_scan():
    def step(x, slope):
        return mbf.optional("a", slope * x)

    return pytensor.scan(step, X[:, 0], non_sequences=pm.Normal("a"), return_updates=False)


def in_a_density():
    def logp(value, mean):
        return pm.logp(pm.Normal.dist(mbf.optional("a", mean)), value)

    pm.CustomDist("y", mbf.optional("b", pm.Normal("b")), logp=logp, observed=Y)


def test_outside_a_model_optional_is_its_value():
    assert mbf.optional("dose", X) is X


def declared(mean):
    return lambda: pm.Normal("y", mean(), 1, observed=Y)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (declared(lambda: pm.Normal("a")), "no optional term"),
        (
            declared(lambda: mbf.optional("a", pm.Flat("a"))),
            "'a' .* improper.*proper prior, as all",
        ),
        (declared(lambda: mbf.optional("a", pm.Normal("a"), needs=["b"])), "'a' needs 'b'"),
        (declared(lambda: mbf.optional(pm.Normal("a"), "a")), "name must be text, and comes first"),
        (declared(lambda: mbf.optional("a", X[:, 0], otherwise=np.ones(2))), "shapes that fit"),
        (declared(lambda: mbf.optional("a", pm.Normal("a") * np.where(Y > 0, Y, np.nan))), "NaN"),
        (lambda: pm.Normal("y", 0, mbf.optional("s", pm.HalfNormal("s")), observed=Y), r"\(none\)"),
        (lambda: pm.Normal("y", pm.Normal("a"), 1, observed=Y - mbf.optional("a", 1.0)), "data"),
        (declared(in_a_scan), "'a' inside a scan"),
        (in_a_density, "'a' inside a scan or a custom"),
        ([model, model], "takes one model"),
        (mbf.defaults.t_test()["effect"], "no terms to compare"),
    ],
)
def test_bad_declarations_are_named(source, message):
    with pytest.raises(mbf.ModelError, match=message):
        run(source)
