"""A zero mean against a normal prior on it, whose Bayes factor is known."""

import numpy as np
import pymc as pm
from study.mortal import die_once

QUICK = {"draws": 100, "progressbar": False}


def models(scale=1.0, marker=None):
    """With a `marker`, the first process to meet a data set that starts with 0 dies."""

    def effect(y):
        if marker and y[0] == 0:
            die_once(marker)
        pm.Normal("y", pm.Normal("mean", 0, scale), 1, observed=y)

    return {"effect": effect, "null": lambda y: pm.Normal("y", 0, 1, observed=y)}


def datasets(count):
    return [np.random.default_rng(i).normal(0.2 * i, 1, 20) for i in range(count)]


def exact_log_bf(y, scale=1.0):
    spread = 1 + len(y) * scale**2
    return (scale * y.sum()) ** 2 / (2 * spread) - np.log(spread) / 2


def assert_right(result, y, scale=1.0):
    error = result.mcse("effect", "null")
    assert error < 0.002
    assert abs(result.log_bf("effect", "null") - exact_log_bf(y, scale)) < 4 * error + 1e-10
