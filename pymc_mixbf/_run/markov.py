"""Comparisons from a Markov chain on the hypermodel: NUTS, allocation steps or the user's own."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mixbf._compat import make_trace, trace_groups
from pymc_mixbf._errors import ModelError
from pymc_mixbf._hypermodel import build_hypermodel, sample_hypermodel
from pymc_mixbf._hypermodel.evidence import chain_evidence
from pymc_mixbf._records import Estimate, Evidence, Options, Outcome, Trace
from pymc_mixbf._run.arguments import LEAST_DRAWS, extension
from pymc_mixbf._run.checks import disagreement, tail_warnings
from pymc_mixbf._run.goal import Goal, worst_error
from pymc_mixbf._run.outcome import evidence_of, outcome_of
from pymc_mixbf._run.pilot import Pilot, Prepared, Stage

_MOST_DRAWS = 250_000  # in each chain, after which a target with no time limit is given up

Sampler = Callable[[Options, np.random.Generator], Trace]


def build(prepared: Prepared, options: Options, alpha: Any = None) -> pm.Model:
    pilots = prepared.pilots
    fits: list[Any] = [pilot.component for pilot in pilots]
    candidates, rng = [pilot.candidate for pilot in pilots], prepared.rng(Stage.BUILD)
    return build_hypermodel(candidates, fits, prepared.offsets, options, alpha, rng)


@dataclass(frozen=True)
class Chains:
    prepared: Prepared
    options: Options
    trace: Trace
    sampler: Sampler | None = None

    @property
    def draws(self) -> int:
        return trace_groups(self.trace)["posterior"].sizes["draw"]

    def with_more(self, draws: int) -> "Chains":
        """Each chain followed by a new one, which is tuned afresh."""
        assert self.sampler is not None
        rng = self.prepared.rng(Stage.CHAINS, self.draws)
        old = trace_groups(self.trace)
        new = trace_groups(self.sampler(replace(self.options, draws=draws), rng))
        for name in [name for name, group in old.items() if "draw" in group.dims]:
            both = xr.concat([old[name], new[name]], "draw", data_vars="minimal")
            old[name] = both.assign_coords(draw=np.arange(both.sizes["draw"]))
        return replace(self, trace=make_trace(old))

    def towards(self, goal: Goal, pace: float) -> "Chains":
        """`pace` is the seconds that a draw of every chain has taken."""
        chains = self
        while goal.is_set and not goal.is_met(evidence := chains._estimated()[0]):
            ratio = worst_error(evidence) / (0.8 * goal.target_mcse) if goal.target_mcse else 2
            wanted = chains.draws * min(max(ratio**2 - 1, 0.5), 15)
            most = float(_MOST_DRAWS - chains.draws)
            if goal.max_seconds is not None:
                most = 0.8 * goal.seconds_left / pace - self.options.tune
            if most < 0.1 * chains.draws:
                break
            started, draws = time.monotonic(), max(LEAST_DRAWS, int(min(wanted, most)))
            chains = chains.with_more(draws)
            pace = (time.monotonic() - started) / (draws + self.options.tune)
        return chains

    def extend(self, *, progressbar: bool, **arguments: Any) -> Outcome:
        draws, goal = extension(**arguments)
        chains = replace(self, options=replace(self.options, progressbar=progressbar))
        if draws is None:
            draws = self.options.draws if goal.is_set else 3 * self.draws
        return chains._timed(draws, goal).outcome(goal)

    def _timed(self, draws: int, goal: Goal) -> "Chains":
        started = time.monotonic()
        chains = self.with_more(draws)
        return chains.towards(goal, (time.monotonic() - started) / (draws + self.options.tune))

    def _estimated(self) -> tuple[Evidence, xr.Dataset, list[str]]:
        pilots = self.prepared.pilots
        found, diagnostics, mixing = chain_evidence(self.trace, [pilot.name for pilot in pilots])
        value, covariance = found.log_marginal, found.covariance
        sound = [not tail_warnings(pilot.name, pilot.trial) for pilot in pilots]
        errors = np.array([pilot.trial.estimate.error for pilot in pilots])
        if not found.absolute:
            # The chain gives ratios alone. The most precise pilot estimate sets their level.
            k = int(np.argmin(errors + np.isnan(np.diag(covariance)) * 1e9))
            shift = self.prepared.offsets[k] - value[k]
            covariance = covariance - covariance[k] - covariance[:, [k]] + covariance[k, k]
            value, covariance = value + shift, covariance + errors[k] ** 2
            diagnostics["plain_log_marginal"] = diagnostics["plain_log_marginal"] + shift
        diagnostics["check_log_marginal"] = "model", self.prepared.offsets
        diagnostics["check_mcse"] = "model", errors
        warnings = list(mixing)
        for i, pilot in enumerate(pilots):
            if sound[i] and not mixing:
                estimate = Estimate(value[i], np.sqrt(covariance[i, i]))
                warnings += disagreement(
                    pilot.name, estimate, pilot.trial.estimate, "importance sampling"
                )
        return evidence_of(self.prepared, value, covariance), diagnostics, warnings

    def outcome(self, goal: Goal) -> Outcome:
        evidence, diagnostics, warnings = self._estimated()
        notes = [*filter(None, [diagnostics.attrs.pop("note", None)]), *goal.notes(evidence)]
        extend = None if self.sampler is None else self.extend
        return outcome_of(
            self.prepared, self.options, evidence, self.trace, diagnostics, warnings, notes, extend
        )


def sample(prepared: Prepared, options: Options, goal: Goal) -> Outcome:
    if options.alpha_prior is not None:
        kept = options.alpha_prior[[pilot.index for pilot in prepared.pilots]]
        options = replace(options, alpha_prior=kept)
    sampler = _sampler(prepared, options)
    started = time.monotonic()
    chains = Chains(prepared, options, sampler(options, prepared.rng(Stage.CHAINS, 0)), sampler)
    pace = (time.monotonic() - started) / (options.draws + options.tune)
    return chains.towards(goal, pace).outcome(goal)


def _sampler(prepared: Prepared, options: Options) -> Sampler:
    candidates = [pilot.candidate for pilot in prepared.pilots]
    own = next((c.allocate for c in candidates if c.allocate is not None), None)
    if own is not None and options.sampler in ("gibbs", "auto"):
        balanced = options.alpha_prior is None
        return partial(own, candidates, prepared.offsets * balanced)
    return partial(sample_hypermodel, build(prepared, options))


def alone(prepared: Prepared, pilot: Pilot, options: Options) -> Estimate | None:
    """One model against the reference by NUTS, if that mixes well enough to be believed."""
    options = replace(options, sampler="nuts", alpha_prior=None)
    if pilot.candidate.fit is not None or pilot.warnings or pilot.is_hopeless:
        return None
    try:
        model = build(replace(prepared, pilots=(pilot,)), options)
    except ModelError:
        return None
    trace = sample_hypermodel(model, options, prepared.rng(Stage.CHAINS, pilot.index, 0))
    found, _, warnings = chain_evidence(trace, [pilot.name])
    if warnings or not found.absolute:
        return None
    return Estimate(float(found.log_marginal[0]), float(np.sqrt(found.covariance[0, 0])))
