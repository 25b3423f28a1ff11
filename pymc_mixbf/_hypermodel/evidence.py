"""From a trace to all that a result shows: Lemma 1, for every sampler."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_mixbf._compat import make_trace
from pymc_mixbf._hypermodel.chain_evidence import chain_evidence, plain_estimate
from pymc_mixbf._hypermodel.trace import model_group, spread_over
from pymc_mixbf._records import Estimate, Evidence, FloatArray, Groups, Outcome
from pymc_mixbf._stats.checks import disagreement
from pymc_mixbf._stats.ratios import log_mean, log_sum
from pymc_mixbf._stats.summary import mean_of_replicates

Remarks = tuple[Sequence[str], Sequence[str]]  # warnings and notes
Columns = dict[str, NDArray[Any]]  # of the diagnostics table, for the models that were sampled
Reading = tuple[FloatArray, FloatArray, Columns, list[str]]  # logs of the integrals, and so on


def read_trace(groups: Groups, remarks: Callable[[Evidence], Remarks] | None = None) -> Outcome:
    """The outcome, without the posteriors and the means to go on, which need the models.

    `remarks` are messages that depend on the evidence. They are added to the trace.
    """
    models = groups["models"]
    names, absolute = tuple(map(str, models["model"].to_numpy())), bool(models.attrs["absolute"])
    warnings, notes = (json.loads(models.attrs[key]) for key in ("warnings", "notes"))
    if "covariance" in models:
        evidence = Evidence(
            names, models["log_marginal"].to_numpy(), models["covariance"].to_numpy(), absolute
        )
        table = models.drop_attrs().drop_vars(["log_marginal", "covariance"])
        return Outcome(evidence, make_trace(groups), table, tuple(warnings), tuple(notes))

    columns = {str(key): models.variables[key].to_numpy() for key in models.data_vars}
    sampled = np.isfinite(columns["log_prior_mass"])
    own = {key: x[sampled] for key, x in columns.items()} | {"model": np.array(names)[sampled]}
    values, covariance = np.full(len(names), np.nan), np.full((len(names), len(names)), np.nan)
    faults, apart, remarked, batched = list[str](), list[str](), list[str](), "proposals" in groups
    if sampled.any():
        integral, spread, more, faults = (_from_proposals if batched else _from_chains)(groups, own)
        values[sampled] = integral - own["log_prior_mass"]
        covariance[np.ix_(sampled, sampled)] = spread + np.diag(own["log_prior_mass_mcse"] ** 2)
        apart = _disagreements(own, values[sampled], spread, batched)
        if "alpha" in groups.get("posterior", ()):
            more["plain_log_marginal"] = _plain(groups, integral) - own["log_prior_mass"]
            remarked = [] if batched else _outside_bounds(own, more["plain_log_marginal"])
        columns |= {key: spread_over(sampled, x) for key, x in more.items()}
    evidence = Evidence(names, values, covariance, absolute)
    if remarks is not None:
        late_warnings, late_notes = remarks(evidence)
        warnings, notes = [*warnings, *late_warnings], [*notes, *late_notes]
        groups = groups | {"models": model_group(models, absolute, warnings, notes)}
    # A model that is flagged already needs no second reason.
    flagged = {message.partition(": ")[0] for message in warnings}
    warnings += faults or [m for m in apart if m.partition(": ")[0] not in flagged]
    del columns["log_prior_mass_mcse"]
    table = xr.Dataset({key: ("model", x) for key, x in columns.items()}, models.coords)
    return Outcome(evidence, make_trace(groups), table, tuple(warnings), (*notes, *remarked))


def _from_proposals(groups: Groups, own: Columns) -> Reading:
    """Weighing every proposal, a component's mean weight is in proportion to its mean ratio."""
    proposals = groups["proposals"].variables
    log_ratio = proposals["log_ratio"].transpose("component", "replicate", "proposal").to_numpy()
    offsets = groups["constant_data"].variables["log_offset"].to_numpy()
    estimates = [
        mean_of_replicates(log_mean(rows[:, ~np.isnan(rows[0])], axis=1) + offset, resolution)
        for rows, offset, resolution in zip(
            log_ratio, offsets, proposals["resolution"].to_numpy(), strict=False
        )
    ]
    values, errors = np.array([(e.value, e.error) for e in estimates]).T
    return values, np.diag(errors**2), {}, []


def _from_chains(groups: Groups, own: Columns) -> Reading:
    found, columns, warnings = chain_evidence(groups, list(map(str, own["model"])))
    values, covariance = found.log_marginal, found.covariance
    if not found.absolute:
        # The chain gives ratios alone. The most precise pilot estimate sets their level.
        errors = own["check_mcse"]
        k = int(np.argmin(np.where(np.isnan(np.diag(covariance)), np.inf, errors)))
        level = (own["check_log_marginal"] + own["log_prior_mass"])[k]
        covariance = covariance - covariance[k] - covariance[:, [k]] + covariance[k, k]
        values, covariance = values + level - values[k], covariance + errors[k] ** 2
    return values, covariance, {str(k): x.to_numpy() for k, x in columns.items()}, list(warnings)


def _disagreements(
    own: Columns, values: FloatArray, covariance: FloatArray, batched: bool
) -> list[str]:
    kind = "bridge sampling" if batched else "importance sampling"
    checks = zip(own["check_log_marginal"], own["check_mcse"], strict=True)
    rows = zip(own["model"], values, np.sqrt(np.diag(covariance)), checks, strict=True)
    return [
        message
        for name, value, error, check in rows
        for message in disagreement(str(name), Estimate(value, error), Estimate(*check), kind)
    ]


def _plain(groups: Groups, integral: FloatArray) -> FloatArray:
    """The paper's estimate from the mean of alpha: ratios, put at the level of `integral`."""
    constants = groups["constant_data"]
    prior = constants["alpha_prior"].to_numpy()
    mean = prior / prior.sum()
    whole = np.pad(integral, (0, len(mean) - len(integral)))  # the reference's integral is 1
    level = log_sum(np.log(mean) + whole - constants["log_offset"].to_numpy())
    return plain_estimate(groups["posterior"], constants)[: len(integral)] + level


def _outside_bounds(own: Columns, plain: FloatArray) -> list[str]:
    outside = ", ".join(repr(str(name)) for name in own["model"][np.isnan(plain)])
    return [
        f"The mean of alpha is outside the paper's bounds for {outside}, so there is no plain "
        "estimate. The reported estimate does not use that mean."
    ] * bool(outside)
