"""The estimator alone, on chains whose law is known."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.special import log_softmax

from pymc_mixbf._hypermodel.chain_evidence import chain_evidence, plain_estimate

NAMES = ["a", "b"]


def trace_of(log_odds, offset=(0.0, 0.0), **stats):
    """`log_odds` of "a" against "b", by chain and draw."""
    log_weight = log_softmax(np.stack([log_odds, np.zeros_like(log_odds)], axis=-1), axis=-1)
    dims, coords = ("chain", "draw", "component"), {"component": NAMES}
    posterior = {"log_weight": (dims, log_weight), "alpha": (dims, (1 + np.exp(log_weight)) / 3)}
    constants = {"log_offset": (dims[2], list(offset)), "alpha_prior": (dims[2], [1.0, 1.0])}
    return {
        "posterior": xr.Dataset(posterior, coords),
        "constant_data": xr.Dataset(constants, coords),
        "sample_stats": xr.Dataset({name: (dims[:2], x) for name, x in stats.items()}),
    }


def contrast(evidence):
    sign = np.array([1, -1])
    return sign @ evidence.log_marginal, np.sqrt(sign @ evidence.covariance @ sign)


def test_errors_allow_for_autocorrelation():
    """Symmetric log odds give a Bayes factor of 1. Independent draws would err 4.4 times less."""
    rng, scores = np.random.default_rng(0), []
    for _ in range(200):
        log_odds = lfilter([0.4], [1, -0.9], rng.standard_normal((4, 1100)))[:, 100:]
        value, error = contrast(chain_evidence(trace_of(log_odds), NAMES)[0])
        scores.append(value / error)
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=4 / np.sqrt(2 * 200))


def test_offsets_of_any_size_are_added_back():
    groups = trace_of(np.full((2, 100), np.log(3)), offset=(-1e5, 700.0))
    evidence, _, warnings = chain_evidence(groups, NAMES)
    assert contrast(evidence)[0] == pytest.approx(np.log(3) - 1e5 - 700, abs=1e-9)
    np.testing.assert_allclose(
        plain_estimate(groups["posterior"], groups["constant_data"]), evidence.log_marginal
    )
    assert not warnings


def test_a_model_never_visited_gets_a_bound():
    log_odds = np.random.default_rng(0).normal(-500, 100, (4, 250))
    evidence, _, warnings = chain_evidence(trace_of(log_odds), NAMES)
    assert np.diff(evidence.log_marginal)[0] == pytest.approx(np.log(1000 / 3))
    assert np.isnan(evidence.covariance[0]).all()
    assert "never visited 'a'" in warnings[0]


def test_chains_that_keep_to_their_own_model_are_reported():
    log_odds = np.random.default_rng(0).normal([[30], [-30]], 1, (2, 500))
    z = np.repeat([[0], [1]], 500, axis=1)
    _, diagnostics, warnings = chain_evidence(trace_of(log_odds, z=z), NAMES)
    assert diagnostics["switches"].to_numpy().tolist() == [0, 0]
    for cause in ("switches", "overlap too little", "R-hat", "effective sample size"):
        assert any(cause in warning for warning in warnings)


def test_divergences_are_reported():
    log_odds = np.random.default_rng(0).normal(size=(2, 500))
    (warning,) = chain_evidence(trace_of(log_odds, diverging=log_odds > 2), NAMES)[2]
    assert "divergence" in warning


@pytest.mark.parametrize(
    ("log_odds", "message"),
    [(np.zeros((2, 3)), "at least 4 draws"), (np.full((2, 9), np.nan), "no weights")],
)
def test_unusable_traces(log_odds, message):
    with pytest.raises(ValueError, match=message):
        chain_evidence(trace_of(log_odds), NAMES)
