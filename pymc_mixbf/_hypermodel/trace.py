"""The one layout of a trace, whatever sampler made it.

    posterior       alpha, weight, log_weight      (chain, draw, component)
                    model::variable                 from Markov chains
                    attrs["remedy"]                 what to do about bad mixing, if not more draws
    sample_stats    whatever the sampler reports; `z` is the allocation, along ``component``
    constant_data   log_offset, alpha_prior         (component)
                    alpha_second_moment             for a prior that is not Dirichlet, whose mean
                                                    ``alpha_prior`` then is
                    alpha_mean_error                if that mean was simulated: of its log
    proposals       log_ratio, pooled, resolution   from the independence sampler
    models          a row for each model given, and attributes: all else that a result shows

The first components are the models that have an estimate, in order. The reference comes after them.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_mixbf._hypermodel.alpha import AlphaPrior
from pymc_mixbf._records import BoolArray, Evidence, FloatArray, Groups

REFERENCE = "(reference)"  # a helper component whose label starts so has marginal likelihood 1


def reference_label(taken: Sequence[str]) -> str:
    label = REFERENCE
    while label in taken:
        label += "'"
    return label


@dataclass(frozen=True)
class Weighting:
    """The components of a hypermodel, what each is divided by, and the prior on their weights."""

    labels: tuple[str, ...]
    log_offset: FloatArray
    alpha: AlphaPrior
    remedy: str | None = None

    def draw_alpha(self, log_weight: FloatArray, rng: np.random.Generator) -> tuple[Any, Any]:
        """The allocation and then alpha, from their full conditionals under a Dirichlet prior."""
        z = np.argmax(log_weight + rng.gumbel(size=log_weight.shape), axis=-1)
        alpha = rng.gamma(self.alpha.concentration + (z[..., None] == np.arange(len(self.labels))))
        return z, alpha / alpha.sum(axis=-1, keepdims=True)

    def groups(
        self,
        alpha: FloatArray,
        log_weight: FloatArray,
        stats: Mapping[str, Any] | xr.Dataset,
        variables: xr.Dataset | None = None,
    ) -> Groups:
        """From arrays by (chain, draw, ...)."""
        dims, component = ("chain", "draw", "component"), {"component": list(self.labels)}
        index = {"chain": np.arange(alpha.shape[0]), "draw": np.arange(alpha.shape[1])}
        values = {"alpha": alpha, "weight": np.exp(log_weight), "log_weight": log_weight}
        own = {name: (dims, x) for name, x in values.items()}
        if variables is None:
            posterior = xr.Dataset(own, index | component)
        else:
            posterior = variables.assign(own).assign_coords(component)
            posterior = posterior[[*own, *(name for name in variables if name not in own)]]
        if not isinstance(stats, xr.Dataset):
            stats = xr.Dataset({name: (dims[:2], x) for name, x in stats.items()}, index)

        prior, pairs = self.alpha, ("component", "other_component")
        constants: dict[str, Any] = {
            "log_offset": ("component", self.log_offset),
            "alpha_prior": ("component", prior.concentration),
        }
        if prior.concentration is None:
            constants["alpha_prior"] = ("component", prior.mean)
            constants["alpha_second_moment"] = (pairs, prior.second_moment)
        if prior.mean_error is not None:
            constants["alpha_mean_error"] = (pairs, prior.mean_error)
        return {
            "posterior": posterior.assign_attrs({"remedy": self.remedy} if self.remedy else {}),
            "sample_stats": stats,
            "constant_data": xr.Dataset(constants, component),
        }


def spread_over(sampled: BoolArray, column: Any, blank: Any = np.nan) -> Any:
    """A column of the models that were sampled, with `blank` for the others."""
    column = np.array(column, object if isinstance(blank, str) else None)
    if sampled.all():
        return column
    full = np.full(len(sampled), blank, object if isinstance(blank, str) else float)
    full[sampled] = column
    return full


def model_group(
    table: xr.Dataset, absolute: bool, warnings: Sequence[str], notes: Sequence[str]
) -> xr.Dataset:
    """`table` has a row for each model. netCDF attributes cannot be lists or booleans."""
    messages = {"warnings": json.dumps(list(warnings)), "notes": json.dumps(list(notes))}
    return table.assign_attrs(absolute=int(absolute), **messages)


def about_group(models: xr.Dataset, about: Mapping[str, Any]) -> xr.Dataset:
    """With what a report needs: the priors, the versions and the seed."""
    return models.assign_attrs(about=json.dumps(about, default=int)) if about else models


def about_of(groups: Groups) -> dict[str, Any]:
    """Empty for a trace of an older version."""
    return json.loads(groups["models"].attrs.get("about", "{}")) if "models" in groups else {}


def settled_group(
    evidence: Evidence, diagnostics: xr.Dataset, warnings: Sequence[str], notes: Sequence[str]
) -> xr.Dataset:
    """A `models` group that holds the evidence itself, for a trace that lacks what it came from."""
    table = diagnostics.assign(
        log_marginal=("model", evidence.log_marginal),
        covariance=(("model", "other_model"), evidence.covariance),
    )
    return model_group(
        table.assign_coords(model=list(evidence.names)), evidence.absolute, warnings, notes
    )
