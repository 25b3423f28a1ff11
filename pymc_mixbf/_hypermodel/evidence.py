"""From a trace to all that a result shows: Lemma 1, for every sampler."""

import json

import numpy as np
import xarray as xr

from pymc_mixbf._compat import make_trace
from pymc_mixbf._hypermodel.chain_evidence import chain_evidence, plain_estimate
from pymc_mixbf._records import Estimate, Evidence, FloatArray, Groups, Outcome
from pymc_mixbf._stats.checks import disagreement
from pymc_mixbf._stats.ratios import log_mean, log_sum
from pymc_mixbf._stats.summary import mean_of_replicates


def read_trace(groups: Groups) -> Outcome:
    """The outcome, without the posteriors and the means to go on, which need the models."""
    models = groups["models"]
    names, absolute = tuple(map(str, models["model"].to_numpy())), bool(models.attrs["absolute"])
    warnings, notes = (json.loads(models.attrs[key]) for key in ("warnings", "notes"))
    table = models.drop_attrs()
    if "covariance" in models:
        evidence = Evidence(
            names, models["log_marginal"].to_numpy(), models["covariance"].to_numpy(), absolute
        )
        table = table.drop_vars(["log_marginal", "covariance"])
        return Outcome(evidence, make_trace(groups), table, tuple(warnings), tuple(notes))

    sampled = np.flatnonzero(np.isfinite(models["log_prior_mass"].to_numpy()))
    values, covariance = np.full(len(names), np.nan), np.full((len(names), len(names)), np.nan)
    if len(sampled):
        own = table.isel(model=sampled)
        read = _from_proposals if "proposals" in groups else _from_chains
        integral, spread, columns, faults = read(groups, own)
        mass = own["log_prior_mass"].to_numpy()
        values[sampled] = integral - mass
        covariance[np.ix_(sampled, sampled)] = spread + np.diag(own["log_prior_mass_mcse"] ** 2)
        apart = _disagreements(own, values[sampled], spread, "proposals" in groups)
        # A model that is flagged already needs no second reason.
        flagged = {message.partition(": ")[0] for message in warnings}
        warnings += faults or [m for m in apart if m.partition(": ")[0] not in flagged]
        if "alpha" in groups.get("posterior", ()):
            plain = _plain(groups, integral) - mass
            columns = columns.assign(plain_log_marginal=("model", plain))
            notes += _outside_bounds(own, plain) * ("proposals" not in groups)
        table = table.merge(columns.reindex(model=list(names)), join="exact")
    evidence, table = (
        Evidence(names, values, covariance, absolute),
        table.drop_vars("log_prior_mass_mcse"),
    )
    return Outcome(evidence, make_trace(groups), table, tuple(warnings), tuple(notes))


Reading = tuple[FloatArray, FloatArray, xr.Dataset, list[str]]  # logs of the integrals, and so on


def _from_proposals(groups: Groups, own: xr.Dataset) -> Reading:
    """Weighing every proposal, a component's mean weight is in proportion to its mean ratio."""
    log_ratio = groups["proposals"]["log_ratio"].transpose("component", "replicate", "proposal")
    offsets = groups["constant_data"]["log_offset"].to_numpy()
    estimates = [
        mean_of_replicates(log_mean(rows[:, ~np.isnan(rows[0])], axis=1) + offset, resolution)
        for rows, offset, resolution in zip(
            log_ratio.to_numpy(),
            offsets,
            groups["proposals"]["resolution"].to_numpy(),
            strict=False,
        )
    ]
    values, errors = np.array([(e.value, e.error) for e in estimates]).T
    return values, np.diag(errors**2), own[["model"]], []


def _from_chains(groups: Groups, own: xr.Dataset) -> Reading:
    found, columns, warnings = chain_evidence(groups, list(map(str, own["model"].to_numpy())))
    values, covariance = found.log_marginal, found.covariance
    if not found.absolute:
        # The chain gives ratios alone. The most precise pilot estimate sets their level.
        errors = own["check_mcse"].to_numpy()
        k = int(np.argmin(np.where(np.isnan(np.diag(covariance)), np.inf, errors)))
        level = (own["check_log_marginal"] + own["log_prior_mass"]).to_numpy()[k]
        covariance = covariance - covariance[k] - covariance[:, [k]] + covariance[k, k]
        values, covariance = values + level - values[k], covariance + errors[k] ** 2
    return values, covariance, columns, list(warnings)


def _disagreements(
    own: xr.Dataset, values: FloatArray, covariance: FloatArray, batched: bool
) -> list[str]:
    kind = "bridge sampling" if batched else "importance sampling"
    checks = zip(own["check_log_marginal"].to_numpy(), own["check_mcse"].to_numpy(), strict=True)
    rows = zip(own["model"].to_numpy(), values, np.sqrt(np.diag(covariance)), checks, strict=True)
    return [
        message
        for name, value, error, check in rows
        for message in disagreement(str(name), Estimate(value, error), Estimate(*check), kind)
    ]


def _plain(groups: Groups, integral: FloatArray) -> FloatArray:
    """The paper's estimate from the mean of alpha: ratios, put at the level of `integral`."""
    constants = groups["constant_data"]
    mean = constants["alpha_prior"].to_numpy() / constants["alpha_prior"].sum().item()
    whole = np.pad(integral, (0, len(mean) - len(integral)))  # the reference's integral is 1
    level = log_sum(np.log(mean) + whole - constants["log_offset"].to_numpy())
    return plain_estimate(groups["posterior"], constants)[: len(integral)] + level


def _outside_bounds(own: xr.Dataset, plain: FloatArray) -> list[str]:
    outside = ", ".join(repr(str(name)) for name in own["model"].to_numpy()[np.isnan(plain)])
    return [
        f"The mean of alpha is outside the paper's bounds for {outside}, so there is no plain "
        "estimate. The reported estimate does not use that mean."
    ] * bool(outside)
