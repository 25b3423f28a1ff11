"""What the tests of the hypermodel have in common."""

import pytest

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}


def assert_log_bf(result, a, b, exact, *, mcse_below, rounding=0.0):
    """`rounding` is that of `exact`, if it comes from a table."""
    error = result.mcse(a, b)
    assert result.reliable
    assert 0 < error < mcse_below
    assert result.log_bf(a, b) == pytest.approx(exact, abs=4 * error + rounding)


def constant(log_likelihood):
    """A model with no parameter."""
    return lambda data: log_likelihood
