"""The terms of Bambi models."""

from functools import partial

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from reference.spaces import gaussian, half_normal_grid
from scipy.special import logsumexp

import pymc_mixbf as mbf

run = partial(mbf.compare_terms, random_seed=1, progressbar=False)
RNG = np.random.default_rng(0)
GROUP, X = np.repeat(range(8), 6), RNG.normal(2, 1, 48)
FRAME = pd.DataFrame({"x": X, "a": np.tile(list("pqr"), 16), "g": GROUP.astype(str)})
FRAME["y"] = 0.5 * X + 0.7 * RNG.normal(size=8)[GROUP] + RNG.normal(size=48)
UNIT = bmb.Prior("Normal", mu=0, sigma=1)
VARYING = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1))
PRIORS = {"Intercept": UNIT, "common": UNIT, "group_specific": VARYING, "sigma": 1}


def exact(terms):
    a = pd.get_dummies(FRAME["a"], drop_first=True).to_numpy(float)
    columns = {"x": X[:, None], "a": a, "x:a": X[:, None] * a}
    fixed = np.hstack(
        [np.ones((48, 1)), *(x - x.mean(axis=0) for t, x in columns.items() if t in terms)]
    )
    if "1|g" not in terms:
        return gaussian(FRAME["y"].to_numpy(), fixed, 1.0)
    return logsumexp(
        [
            gaussian(FRAME["y"].to_numpy(), np.hstack([fixed, tau * np.eye(8)[GROUP]]), 1.0) + mass
            for tau, mass in zip(*half_normal_grid(1, 0.2, -16), strict=True)
        ]
    )


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_every_sub_model_is_exact_and_averaged_draws_predict():
    model = bmb.Model("y ~ x * a + (1|g)", FRAME, priors=PRIORS)
    result = run(model, terms=["x", "a", "x:a", "1|g"])
    assert not model.built
    table = result.summary(None)
    assert len(table) == 10
    for label, row in table.iterrows():
        assert row["log_marginal_mcse"] < 0.003
        value = exact(label.split(" + "))
        assert row["log_marginal"] == pytest.approx(value, abs=4 * row["log_marginal_mcse"])
    for trace in result.averaged(), result.posterior(["x"]):
        draws = trace.posterior
        assert "1|g_offset" not in draws
        assert float((draws["x:a"] == 0).mean()) > 0.5
        predicted = model.predict(trace, data=FRAME[:1].assign(x=3.0), inplace=False)
        by_hand = draws["Intercept"] + 3 * draws["x"] + draws["1|g"][..., 0]
        np.testing.assert_allclose(predicted.posterior["mu"][..., 0], by_hand)
    mean = (draws["Intercept"] + draws["x"] * X.mean()).mean()
    assert float(mean) == pytest.approx(FRAME["y"].sum() / 49, abs=0.012)


def test_group_terms_stay_by_default_and_a_second_formula_has_terms_too():
    frame = FRAME.assign(dose=np.tile([1, 2, 4], 16))
    model = bmb.Model(bmb.Formula("y ~ dose + offset(x) + (1|g)", "sigma ~ x"), frame)
    model.set_alias({"mu": {"dose": "slope"}})
    result = run(model, target_mcse=0.05)
    assert result.terms == ("dose", "sigma_x")
    notes = " ".join(result.notes)
    assert "default priors" in notes
    assert "write C(dose)" in notes
    assert 0 < float((result.averaged("slope").posterior["slope"] == 0).mean()) < 1


def test_a_generalised_mixed_model_agrees_with_compare():
    frame = FRAME.assign(y=RNG.poisson(np.exp(FRAME["y"] / 2)))
    priors = {key: prior for key, prior in PRIORS.items() if key != "sigma"}
    full, null = (
        bmb.Model(f"y ~ {terms} + (1|g)", frame, family="poisson", priors=priors)
        for terms in ("x + a", "1")
    )
    result, pair = (
        run(full),
        mbf.compare({"full": full, "null": null}, random_seed=2, progressbar=False),
    )
    error = np.hypot(result.mcse(["x", "a"], []), pair.mcse("full", "null"))
    assert error < 0.03
    assert result.log_bf(["x", "a"], []) == pytest.approx(
        pair.log_bf("full", "null"), abs=4 * error
    )
