"""From estimates of the fitted models' integrals to the outcome of the whole comparison."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from pymc_mixbf._records import Evidence, FloatArray, Groups, Options, Outcome, Trace
from pymc_mixbf._run.pilot import Pilot, Prepared, Stage
from pymc_mixbf._workers import one_blas_thread


def evidence_of(prepared: Prepared, value: FloatArray, covariance: FloatArray) -> Evidence:
    """Divide out each prior's mass, and leave NaN for the models that could not be fitted."""
    size, where = len(prepared.candidates), [pilot.index for pilot in prepared.pilots]
    masses = [pilot.candidate.log_prior_mass for pilot in prepared.pilots]
    values, covariances = np.full(size, np.nan), np.full((size, size), np.nan)
    values[where] = value - [mass.value for mass in masses]
    covariances[np.ix_(where, where)] = covariance + np.diag([mass.error**2 for mass in masses])
    names = tuple(candidate.name for candidate in prepared.candidates)
    absolute = not any(candidate.improper for candidate in prepared.candidates)
    return Evidence(names, values, covariances, absolute)


def outcome_of(
    prepared: Prepared,
    options: Options,
    evidence: Evidence,
    trace: Trace,
    diagnostics: xr.Dataset,
    warnings: Sequence[str],
    notes: Sequence[str],
    extend: Callable[..., Outcome] | None,
) -> Outcome:
    """`diagnostics` has a row for each fitted model, with figures for its density's integral."""
    candidates, pilots = prepared.candidates, prepared.pilots
    mass = xr.DataArray([pilot.candidate.log_prior_mass.value for pilot in pilots], dims="model")
    figures = {k: diagnostics[k] - mass for k in diagnostics if str(k).endswith("log_marginal")}
    alignment = np.array([pilot.component.description for pilot in pilots], dtype=object)
    diagnostics = diagnostics.assign(figures)
    diagnostics = diagnostics.assign(log_prior_mass=mass, alignment=("model", alignment))
    diagnostics = diagnostics.reindex(
        model=list(evidence.names), fill_value={"alignment": "failed"}
    )
    all_warnings = [
        *prepared.failures,
        *_gathered([(c.name, message) for c in candidates for message in c.warnings]),
        *(message for pilot in pilots for message in pilot.warnings),
        *warnings,
    ]
    all_notes = [*_gathered([(c.name, note) for c in candidates for note in c.notes]), *notes]
    posteriors = {pilot.name: partial(_posterior, prepared, pilot, options) for pilot in pilots}
    return Outcome(
        evidence, trace, diagnostics, tuple(all_warnings), tuple(all_notes), posteriors, extend
    )


def _gathered(messages: Sequence[tuple[str, str]]) -> list[str]:
    """Each message once, naming the models that it is about unless it does so itself."""
    about: dict[str, list[str]] = {}
    for name, message in messages:
        about.setdefault(message, []).append(name)
    lines = []
    for message, names in about.items():
        listed = ", ".join(map(repr, names[:4])) + f" and {len(names) - 4} more" * (len(names) > 4)
        named = all(repr(name) in message for name in names)
        lines.append(message if named else f"Model{'s' * (len(names) > 1)} {listed}: {message}")
    return lines


def _posterior(prepared: Prepared, pilot: Pilot, options: Options) -> Groups:
    rng = prepared.rng(Stage.POSTERIOR, pilot.index)
    with one_blas_thread():
        groups = pilot.component.posterior(options.chains, min(options.draws, 10_000), rng)
    return groups if pilot.candidate.present is None else pilot.candidate.present(groups)
