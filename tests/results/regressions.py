"""Regressions with known noise, whose evidence and posteriors are in closed form.

Run as a script, it saves their comparison as the fixture of the installed stack.
"""

from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats

import pymc_mixbf as mbf
from pymc_mixbf._results import storage

SAVED = Path(__file__).parent / "saved"
COVARIATES = {"y ~ 0": [], "y ~ a": ["a"], "y ~ b/2": ["b"], "y ~ a + b": ["a", "b"]}
ROWS = np.arange(16)
DATA = {"a": np.sin(ROWS), "b": np.cos(2 * ROWS), "y": np.sin(ROWS) + 0.7 * np.cos(2 * ROWS) ** 3}


def design(covariates, data):
    return np.array([data[c] for c in covariates]).reshape(-1, len(data["y"])).T


def regression(covariates, data=DATA):
    with pm.Model(coords={"term": covariates or ["unused"], "row": ROWS + 100}) as model:
        mean = 0
        if covariates:
            coef = pm.Normal("coef", 0, 1, dims="term")
            mean = pm.Deterministic(
                "mean", pm.Data("x", design(covariates, data)) @ coef, dims="row"
            )
        pm.Normal("y", mean, 1, observed=data["y"], dims="row")
    return model


def exact_log_marginal(name, data=DATA):
    x = design(COVARIATES[name], data)
    return stats.multivariate_normal(cov=np.eye(len(x)) + x @ x.T).logpdf(data["y"])


def exact_mean(name):
    """The posterior mean of each coefficient."""
    x = design(COVARIATES[name], DATA)
    mean = np.linalg.solve(np.eye(x.shape[1]) + x.T @ x, x.T @ DATA["y"])
    return dict(zip(COVARIATES[name], mean, strict=True))


def exact_covariance(name):
    """The posterior covariance of the coefficients."""
    x = design(COVARIATES[name], DATA)
    return np.linalg.inv(np.eye(x.shape[1]) + x.T @ x)


def compared(data=DATA, **options):
    models = {name: regression(covariates, data) for name, covariates in COVARIATES.items()}
    return mbf.compare(models, random_seed=1, progressbar=False, **options)


if __name__ == "__main__":
    result = compared(draws=100, chains=2, model_prior=[1, 2, 3, 4])
    result.save(
        SAVED / f"version{storage.VERSIONS[storage.FORMAT]}_pymc{pm.__version__.split('.')[0]}.nc"
    )
