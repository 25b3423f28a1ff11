"""Draws, and estimates for further models, made when a result is first asked for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_mixbf._records import AIMED_ERROR, EXACT_ERROR, BoolArray, Estimate, Groups
from pymc_mixbf._results.averaging import systematic_counts
from pymc_mixbf._run.fit import REPLICATES
from pymc_mixbf._run.goal import Goal
from pymc_mixbf._stats.ratios import normalised
from pymc_mixbf._stats.summary import RatioSummary
from pymc_mixbf._terms.estimator import Estimator
from pymc_mixbf._terms.findings import Findings
from pymc_mixbf._terms.space import keys
from pymc_mixbf._workers import one_blas_thread

_SIZES = 64, 512, 4096  # ratios in a replicate, tried in turn for a model that is not listed


@dataclass(frozen=True)
class FittedModels:
    """See `Source`."""

    estimator: Estimator
    findings: Findings

    def _rng(self, purpose: int, model: BoolArray | tuple[()] = ()) -> np.random.Generator:
        return np.random.default_rng([self.findings.seed, purpose, *map(int, model)])

    def estimate(self, model: BoolArray) -> tuple[Estimate, list[str]]:
        estimator, rng, summary = self.estimator, self._rng(1, model), None
        if estimator.family.exact is not None:
            return Estimate(float(estimator.family.exact(model[None])[0]), EXACT_ERROR), []
        for size in _SIZES:
            with one_blas_thread(), np.errstate(all="ignore"):
                (ratios,) = estimator.log_ratios(
                    model[None], REPLICATES, size, Goal(None, None), rng
                )
            summary = None if ratios is None else RatioSummary.of(ratios)
            if summary is None or summary.estimate.error < AIMED_ERROR:
                break
        own = Estimate(np.nan, np.nan) if summary is None else summary.estimate
        return estimator.log_marginal(model, own), estimator.warnings(model, summary)

    def _draws(self, models: BoolArray, counts: np.ndarray, rng: np.random.Generator) -> Groups:
        chains, draws = self.findings.shape
        with one_blas_thread(), np.errstate(all="ignore"):
            each, values = self.estimator.draws(models, counts, rng)
            order = rng.permutation(chains * draws)
            shuffled = {name: x[order] for name, x in values.items()}
            groups = self.estimator.family.draws(each[order], shuffled, chains)
        return groups | {"sample_stats": indicators(self.findings, each[order], labelled=True)}

    def posterior(self, model: BoolArray) -> Groups:
        count = np.prod(self.findings.shape, keepdims=True)
        groups = self._draws(model[None], count, self._rng(2, model))
        del groups["sample_stats"]
        lacking = [name for name, absent in groups.pop("absent").items() if absent.all()]
        if not self.estimator.family.keeps_absent:
            posterior = groups["posterior"].drop_vars(lacking, errors="ignore")
            used = {"chain", "draw"}.union(*(array.dims for array in posterior.values()))
            groups["posterior"] = posterior.drop_dims(set(posterior.dims) - used)
        return groups

    def averaged(self) -> Groups:
        tally, rng = self.findings.tally, self._rng(3)
        _, first, same = np.unique(keys(tally.models), return_index=True, return_inverse=True)
        chances = np.bincount(same, normalised(tally.log_mass)).astype(float)
        counts = systematic_counts(chances, int(np.prod(self.findings.shape)), rng)
        return self._draws(tally.models[first[counts > 0]], counts[counts > 0], rng)


def indicators(findings: Findings, models: BoolArray, labelled: bool) -> xr.Dataset:
    """Which terms each draw's model has, for one chain after another."""
    (chains, draws), space = findings.shape, findings.space
    arrays: dict[str, Any] = {
        "included": (("chain", "draw", "term"), models.reshape(chains, draws, -1).astype(int))
    }
    if labelled:
        labels = np.array([space.label(model) for model in models], object)
        arrays["model"] = ("chain", "draw"), labels.reshape(chains, draws)
    terms = np.array(space.terms, object)
    return xr.Dataset(arrays, {"chain": np.arange(chains), "draw": np.arange(draws), "term": terms})
