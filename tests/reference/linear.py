"""Default linear models from their covariance matrix, with none of the package's algebra."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, stats
from scipy.special import logsumexp

ROOT = Path(__file__).parents[2]
SCALES = {"fixed": 0.5, "random": 1.0, "covariate": 2**0.5 / 4}


def regressions():
    """The data of `linear_truth.json`, with their responses."""
    crime = pd.read_csv(ROOT / "benchmarks/corpus/data/uscrime.csv")
    crime = crime.apply(lambda column: column if column.name == "So" else np.log(column))
    return {
        "attitude": (pd.read_csv(ROOT / "tests/reference/attitude.csv"), "rating"),
        "uscrime": (crime, "y"),
    }


def on_the_rest(frame, response):
    return f"{response} ~ {' + '.join(frame.columns.drop(response))}"


def _columns(frame, term):
    inner, _, group = term.partition("|")
    columns = pd.get_dummies(frame[group]).to_numpy(float) if group else np.ones((len(frame), 1))
    kind = "random" if group else "fixed"
    for name in [] if inner == "1" else inner.split(":"):
        if frame[name].dtype.kind == "f":
            own, kind = stats.zscore(frame[[name]].to_numpy()), kind if group else "covariate"
        else:
            own = pd.get_dummies(frame[name]).to_numpy(float)
            own = own @ linalg.null_space(np.ones((1, own.shape[1])))
        columns = np.einsum("ni,nj->nij", columns, own).reshape(len(frame), -1)
    return columns, kind


def kernels(frame, terms):
    """For each g, the covariance that it multiplies and its scale."""
    parts = [_columns(frame, term) for term in terms]
    found = [(x @ x.T, SCALES[kind]) for x, kind in parts if kind != "covariate"]
    if covariates := [x for x, kind in parts if kind == "covariate"]:
        basis = linalg.orth(np.hstack(covariates) - np.hstack(covariates).mean(axis=0))
        found.append((len(frame) * basis @ basis.T, SCALES["covariate"]))
    return found


def log_bf(frame, response, terms, step=0.4):
    """Over the model with an intercept alone, on a grid of up to three log g."""
    if not terms:
        return 0.0
    contrasts = linalg.null_space(np.ones((1, len(frame))))
    y, t = contrasts.T @ frame[response].to_numpy(float), np.arange(-7, 18, step)
    *others, (last, scale) = [(contrasts.T @ k @ contrasts, r) for k, r in kernels(frame, terms)]

    def log_prior(t, r):
        return stats.invgamma.logpdf(np.exp(t), 0.5, scale=r**2 / 2) + t + np.log(step)

    def integral(covariance, remaining):
        if remaining:
            (kernel, r), *rest = remaining
            given = [integral(covariance + np.exp(x) * kernel, rest) for x in t]
            return logsumexp(given + log_prior(t, r))
        values, vectors = linalg.eigh(last, covariance)
        stretch = 1 + np.exp(t)[:, None] * np.maximum(values, 0)
        squares = (np.square(vectors.T @ y) / stretch).sum(axis=1) / (y @ y)
        volume = np.linalg.slogdet(covariance)[1] + np.log(stretch).sum(axis=1)
        return logsumexp(-(volume + len(y) * np.log(squares)) / 2 + last_prior)

    last_prior = log_prior(t, scale)
    return integral(np.eye(len(y)), others)


def repeated_measures(subjects, trials=1, dropped=0.0, seed=0):
    """A 2 by 2 by 2 design within subjects, who differ in every effect."""
    rng, levels = np.random.default_rng(seed), [["low", "high"]] * 3
    index = [range(subjects), *levels, range(trials)]
    frame = pd.MultiIndex.from_product(index, names=["id", "a", "b", "c", "trial"]).to_frame(False)
    a, b, c = (np.where(frame[name] == "high", 0.5, -0.5) for name in "abc")
    x = np.column_stack([np.ones(len(a)), a, b, c, a * b, a * c, b * c])
    own = rng.normal([5, 0.4, 0.15, 0, 0.3, 0, 0], [1, 0.5, 0.3, 0.3, 0.4, 0.2, 0.2], (subjects, 7))
    frame["y"] = (x * own[frame["id"]]).sum(axis=1) + rng.standard_normal(len(frame))
    return frame[rng.random(len(frame)) >= dropped]


def balanced_log_bfs(frame, slopes):
    """For whole `repeated_measures`: a function from terms to their log Bayes factor over none.

    In a balanced design each contrast within subjects is independent of the others, given sigma.
    `slopes` are the terms that vary between subjects.
    """
    t, subjects = np.arange(-9, 22, 0.05), frame["id"].nunique()
    log_sigma, y = np.log(frame["y"].std()) + np.arange(-9, 0.5, 0.01)[:, None], frame["y"]
    signs = {name: np.where(frame[name] == "high", 1.0, -1.0) for name in "abc"}

    def log_prior(r):
        return stats.invgamma.logpdf(np.exp(t), 0.5, scale=r**2 / 2) + t + np.log(0.05)

    def normal(squares, count, variance):
        return -(count * np.log(variance) + squares / variance) / 2

    left, base, ratios = y @ y, 0.0, {}
    for term in ["1", "a", "b", "c", "a:b", "a:c", "b:c", "a:b:c"]:
        names = [] if term == "1" else term.split(":")
        column = np.prod([np.ones(len(y)), *(signs[name] for name in names)], axis=0)
        scores = (y * column).groupby(frame["id"]).sum().to_numpy() / np.sqrt(len(y) / subjects)
        left, size = left - scores @ scores, len(y) / subjects / 2 ** len(names)
        own, prior = (size * np.exp(t), log_prior(1)) if term in slopes else (np.zeros(1), 0)
        variance = np.exp(2 * log_sigma) * (1 + own)
        given = prior + normal(subjects * scores.var(), subjects - 1, variance)
        if term == "1":
            base += logsumexp(given, axis=1)
            continue
        mean = subjects * scores.mean() ** 2
        without = logsumexp(given + normal(mean, 1, variance), axis=1)
        added = subjects * size * np.exp(2 * log_sigma + t[::8])
        having = [
            logsumexp(given + normal(mean, 1, variance + x[:, None]), axis=1) for x in added.T
        ]
        ratios[term] = logsumexp(np.transpose(having) + log_prior(0.5)[::8], axis=1) + np.log(8)
        base, ratios[term] = base + without, ratios[term] - without
    base += normal(
        left if len(y) > 8 * subjects else 0, len(y) - 8 * subjects, np.exp(2 * log_sigma[:, 0])
    )
    return lambda terms: logsumexp(base + sum(ratios[term] for term in terms)) - logsumexp(base)
