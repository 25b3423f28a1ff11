"""`defaults.Linear` against exact answers, and against R's BayesFactor where that is installed."""

import json
import shutil
import subprocess
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from reference import linear
from reference.spaces import inclusion_of
from scipy.special import gammaln, logsumexp

import pymc_mixbf as mbf
from pymc_mixbf.defaults import Linear

TRUTH = json.loads((linear.ROOT / "tests/reference/linear_truth.json").read_text())
OF_TRUTH = 2e-4  # the error of those that needed several g
QUIET = {"random_seed": 1, "progressbar": False}
terms_of = partial(mbf.compare_terms, **QUIET)
PUZZLES = mbf.datasets.puzzles()


def unbalanced():
    rng = np.random.default_rng(3)
    sizes = {"a": 2, "b": 3, "id": 7, "item": 4}
    frame = pd.DataFrame({k: rng.integers(n, size=36).astype(str) for k, n in sizes.items()})
    frame["x"], frame["z"] = rng.normal(1e4, 300, 36), rng.normal(size=36)
    own = rng.normal(size=7)[frame["id"].astype(int)]
    return frame.assign(y=50 + (frame["a"] == "1") + frame["x"] / 600 + own + rng.normal(size=36))


def cases():
    for key in TRUTH:
        if key.startswith("puzzles"):
            yield pytest.param(key, Linear(key.partition(": ")[2]), PUZZLES, OF_TRUTH, id=key)
            continue
        frame, response = linear.regressions()["attitude" if "attitude" in key else "uscrime"]
        scale = {"covariate": 1} if "BAS" in key else {}
        yield pytest.param(
            key, Linear(linear.on_the_rest(frame, response), **scale), frame, 0, id=key
        )


@pytest.mark.parametrize(("key", "model", "frame", "doubt"), list(cases()))
def test_every_reference_value(key, model, frame, doubt):
    result = terms_of(model, frame)
    for term, row in result.inclusion().iterrows():
        assert row["mcse"] < 0.002
        error = np.hypot(row["mcse"], doubt)
        assert row["log_bf"] == pytest.approx(TRUTH[key]["inclusion"][term], abs=4 * error)
    for label, exact in TRUTH[key]["log_bf"].items():
        terms = label.split(" + ") if label else []
        assert result.mcse(terms, []) < 0.002
        error = np.hypot(result.mcse(terms, []), doubt)
        assert result.log_bf(terms, []) == pytest.approx(exact, abs=4 * error)


@pytest.mark.parametrize(
    ("formula", "terms", "kept"),
    [
        ("y ~ a * b", ["a", "b", "a:b"], []),
        ("y ~ a * x + z + (1|id)", ["a", "x", "z", "a:x"], ["1|id"]),
        ("y ~ a + (a|id)", ["a"], ["1|id", "a|id"]),
        ("y ~ x + (x|id)", ["x"], ["1|id", "x|id"]),
        ("y ~ b + (1|id) + (1|item)", ["b", "1|id", "1|item"], []),
    ],
)
def test_unbalanced_designs_match_the_whole_covariance(formula, terms, kept):
    frame = unbalanced()
    result = terms_of(Linear(formula), frame, terms=terms)
    models = [() if m == "(none)" else tuple(m.split(" + ")) for m in result.summary(None).index]
    exact = {model: linear.log_bf(frame, "y", [*model, *kept], 0.6) for model in models}
    for model in models:
        error = result.mcse(model, [])
        assert error < 0.004
        assert result.log_bf(model, []) == pytest.approx(exact[model] - exact[()], abs=4 * error)
    for term, value in inclusion_of(exact).items():
        row = result.inclusion().loc[term]
        assert row["log_bf"] == pytest.approx(value, abs=4 * row["mcse"])


@pytest.mark.parametrize("slopes", ["(a + b + c) ** 2", "a * b * c"], ids=["usual", "confounded"])
def test_repeated_measures_with_random_slopes(slopes):
    """With one trial in each cell, the highest slope and the noise trade off along a ridge."""
    frame = linear.repeated_measures(30)
    result = terms_of(Linear(f"y ~ a * b * c + ({slopes}|id)"), frame)
    varying = ["1", *result.terms[: 6 + ("**" not in slopes)]]
    log_bf = linear.balanced_log_bfs(frame, varying)
    models = [() if m == "(none)" else tuple(m.split(" + ")) for m in result.summary(None).index]
    assert len(models) == 19
    for term, exact in inclusion_of({model: log_bf(model) for model in models}).items():
        row = result.inclusion().loc[term]
        assert row["mcse"] < 0.02
        assert row["log_bf"] == pytest.approx(exact, abs=4 * row["mcse"])


def test_compare_gives_the_same_and_names_models_by_their_formulas():
    formulas = ["RT ~ shape + color + (1|ID)", "RT ~ (1|ID)", "RT ~ shape", "RT ~ 1"]
    result = mbf.compare(list(map(Linear, formulas)), PUZZLES, **QUIET)
    both = TRUTH["puzzles: RT ~ shape * color + (1|ID)"]["log_bf"]["shape + color"]
    pairs = {(0, 1): both, (2, 3): linear.log_bf(PUZZLES, "RT", ["shape"])}
    for (i, j), exact in pairs.items():
        error = result.mcse(formulas[i], formulas[j])
        assert error < 0.002
        error = np.hypot(error, OF_TRUTH)
        assert result.log_bf(formulas[i], formulas[j]) == pytest.approx(exact, abs=4 * error)
    assert result.log_marginal.isna().all()
    assert result.posterior("RT ~ 1").posterior["Intercept"].mean() == pytest.approx(45, abs=0.03)


def test_the_posterior_is_that_of_the_same_model_in_pymc():
    frame = unbalanced()
    a, group, x = np.where(frame["a"] == "0", 1, -1) / 2**0.5, frame["id"].astype(int), frame["x"]

    def written():
        sigma = pm.HalfFlat("sigma")
        mbf.prior_potential("jeffreys", -pm.math.log(sigma))

        def effects(name, scale, shape=()):
            spread = pm.math.sqrt(pm.InverseGamma(f"g_{name}", 0.5, scale**2 / 2))
            return pm.Normal(name, 0, sigma * spread, shape=shape)

        mean = pm.Flat("Intercept") + effects("a", 0.5) * a + effects("id", 1, 7)[group.to_numpy()]
        mean += effects("x", 2**0.5 / 4) * ((x - x.mean()) / x.std(ddof=0)).to_numpy()
        pm.Normal("y", mean, sigma, observed=frame["y"])

    models = {"default": Linear("y ~ a + x + (1|id)"), "written": lambda _: written()}
    result = mbf.compare(models, frame, **QUIET)
    assert result.mcse(*models) < 0.02
    assert abs(result.log_bf(*models)) < 4 * result.mcse(*models)
    theirs = result.posterior("written").posterior
    by_terms = terms_of(models["default"], frame).posterior(["a", "x"])
    for ours in result.posterior("default").posterior, by_terms.posterior:
        pairs = [
            (ours["a"].sel(a_dim="0") * 2**0.5, theirs["a"]),
            (ours["x"] * x.std(ddof=0), theirs["x"]),
            (ours["1|id"][..., 3], theirs["id"][..., 3]),
            (ours["sigma"], theirs["sigma"]),
            (ours["Intercept"], theirs["Intercept"]),
        ]
        # With a thousand effective draws, four errors are 0.18 of a deviation, and 13% of it.
        for one, other in np.array(pairs):
            assert one.mean() == pytest.approx(other.mean(), abs=0.18 * other.std())
            assert one.std() == pytest.approx(other.std(), rel=0.13)


def test_a_large_regression_is_sampled_and_its_prior_is_counted():
    """Orthogonal columns with equal or no effects: a model's evidence follows from two counts."""
    rng, rows, strong, idle = np.random.default_rng(0), 120, 6, 24
    basis = np.linalg.qr(np.column_stack([np.ones(rows), rng.normal(size=(rows, 31))]))[0][:, 1:]
    weights = np.array([*[4.0] * strong, *[1.0] * idle, 9.0])
    frame = pd.DataFrame(basis[:, :30]).add_prefix("x").assign(y=basis @ weights)
    model = Linear(linear.on_the_rest(frame, "y"))
    result = terms_of(model, frame, model_prior="beta-binomial")

    def choose(n, k):
        return np.where(
            (k >= 0) & (k <= n),
            gammaln(n + 1) - gammaln(np.abs(k) + 1) - gammaln(np.abs(n - k) + 1),
            -np.inf,
        )

    i, j, t = np.arange(strong + 1)[:, None], np.arange(idle + 1), np.arange(-9, 30, 0.05)
    left, g = 1 - (16 * i + j) / (weights @ weights), rows * np.exp(t)[:, None, None]
    given = ((rows - 1 - i - j) * np.log1p(g) - (rows - 1) * np.log1p(g * left)) / 2
    mass = logsumexp(given - (t + np.exp(-t) / 8)[:, None, None] / 2, axis=0) - choose(30, i + j)
    exact = {
        "x0": np.diff(
            [logsumexp(mass + choose(strong - 1, i - k) + choose(idle, j)) for k in (0, 1)]
        ),
        "x9": np.diff(
            [logsumexp(mass + choose(strong, i) + choose(idle - 1, j - k)) for k in (0, 1)]
        ),
    }
    table = result.inclusion()
    assert table["prior"].to_numpy() == pytest.approx(0.5)
    assert table["mcse"].max() <= 0.02
    z = (table["log_bf"] - np.repeat([exact["x0"], exact["x9"]], [strong, idle])) / table["mcse"]
    assert z.abs().max() < 4
    assert "1,073,741,824 models, of which" in " ".join(repr(result).split())


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R, with BayesFactor")
def test_bayesfactor_agrees(tmp_path):
    frame = unbalanced()
    frame.to_csv(tmp_path / "data.csv", index=False)
    formulas = {"a * x + z": "a * x + z", "a * b + (a|id)": "a * b + id + a:id"}
    script = f"""
        if (!requireNamespace("BayesFactor", quietly = TRUE)) quit(status = 77)
        d <- read.csv("{tmp_path.as_posix()}/data.csv")
        for (name in c("a", "b", "id")) d[[name]] <- factor(d[[name]])
        set.seed(1)
        for (f in c({", ".join(f'"y ~ {f}"' for f in formulas.values())})) {{
            b <- BayesFactor::lmBF(as.formula(f), d, "id", iterations = 1e5, progress = FALSE)
            cat(b@bayesFactor$bf, b@bayesFactor$error, "\\n")
        }}"""
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("needs BayesFactor")
    result = mbf.compare({f: Linear(f"y ~ {f}") for f in [*formulas, "1"]}, frame, **QUIET)
    for formula, line in zip(formulas, done.stdout.splitlines(), strict=True):
        theirs, error = map(float, line.split())
        error = np.hypot(error, result.mcse(formula, "1"))
        assert error < 0.02
        assert result.log_bf(formula, "1") == pytest.approx(theirs, abs=4 * error)
