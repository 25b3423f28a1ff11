"""What the stages of a comparison hand to one another.

models -> Candidate -> Component -> trace -> Evidence -> Outcome -> Comparison
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]
Trace = Any  # an InferenceData under ArviZ 0, a DataTree under ArviZ 1
Groups = dict[str, xr.Dataset]  # the groups of a trace, by name
Chain = tuple[dict[str, Any], dict[str, Any]]  # values and statistics, with a row for each draw
Tick = Callable[..., None]  # counts iterations, by default one; it raises if the run was stopped
ChainSampler = Callable[[int, int, int, np.random.Generator, Tick], Chain]  # index, tune, draws

# Of a costly model's log marginal likelihood. A Bayes factor is then good to 2%.
AIMED_ERROR = 0.014
EXACT_ERROR = 1e-8  # a bound on that of a quadrature, with rounding


@dataclass(frozen=True)
class Options:
    """The checked arguments of `compare`."""

    shared: tuple[str, ...] = ()
    align: bool = True
    sampler: str = "auto"
    alpha_prior: FloatArray | None = None
    step: Callable[..., Any] | None = None
    draws: int = 1000
    tune: int = 1000
    chains: int = 4
    cores: int = 1


@dataclass(frozen=True)
class Estimate:
    """One log marginal likelihood with its standard error."""

    value: float
    error: float


@dataclass(frozen=True)
class CrossCheck(Estimate):
    """A second estimate, with ``log q/g`` at the Markov chain draws that it was made from."""

    log_ratio: FloatArray


class Component(Protocol):
    """A fitted model: one term ``q(u)`` of the hypermodel, with a proposal density ``g(u)``.

    The methods may be called from several threads at once, and change nothing.
    """

    @property
    def group(self) -> int:
        """How many neighbouring proposals share their work, and so their error."""

    @property
    def cost(self) -> float:
        """Nominal seconds for one proposal. From operation counts, so that runs repeat."""

    @property
    def description(self) -> str:
        """A few words on how the model was aligned, for the diagnostics table."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to distrust the fit, each with its remedy. The caller adds the model's name."""

    def propose(self, size: int, rngs: Sequence[np.random.Generator]) -> FloatArray:
        """``log q/g`` at `size` (a power of two) proposals from each generator, one row each.

        The mean of ``exp`` over a row is an unbiased estimate of the marginal likelihood. Rows
        are independent; entries of one row need not be.
        """

    def cross_check(self, estimate: Estimate, rng: np.random.Generator) -> Estimate:
        """A second estimate, from Markov chain draws that can reach what the proposals miss."""

    def posterior(self, chains: int, draws: int, rng: np.random.Generator) -> Groups:
        """The model's own posterior, in its own names, dims and coords."""


@dataclass(frozen=True)
class Observations:
    """Numbers that a likelihood is the density of, for checking that models see the same data."""

    label: str
    values: FloatArray
    discrete: bool


@dataclass(frozen=True)
class GivenDraws:
    """A trace from `fits`, as points of the model's unconstrained space, one chain after another.

    The later half of each chain is kept from the fitting, so that it can check the estimate.
    """

    fitting: FloatArray
    checking: FloatArray
    logp: FloatArray | None  # that the sampler recorded at `fitting`, if ours should equal it
    extra: list[str]  # variables of the trace that the model lacks


@dataclass(frozen=True)
class Candidate:
    """A checked model. Its marginal likelihood is the integral of its density over its prior mass.

    The density is `model.logp()`, unless the model brings its own `fit`.
    """

    name: str
    model: pm.Model | None = None
    fit: Callable[[np.random.Generator], Component] | None = None
    # The paper's own sampler for such models: (all candidates, log offsets, alpha_prior) -> one
    # whose values are alpha and log_weight.
    allocate: Callable[..., ChainSampler] | None = None
    # Equivalent descriptions of the data, any of which another model may match. Empty if unknown.
    observations: tuple[tuple[Observations, ...], ...] = ()
    improper: frozenset[str] = frozenset()  # variables whose prior has no normalising constant
    # Those of them that have Jeffreys's prior, which is flat or, if True here, that of a scale.
    jeffreys: Mapping[str, bool] = field(default_factory=dict)
    missing: Mapping[str, Any] = field(default_factory=dict)  # name -> missing-data prior or None
    log_prior_mass: Estimate = Estimate(0.0, 0.0)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # From posterior groups in the variables of `model` to those that the user's library gives.
    present: Callable[[Groups], Groups] | None = None
    # A warning that quotes the Bayes factors, and so waits for them.
    doubt: Callable[["Evidence"], str] | None = None
    # A model whose density is the corrected prior alone, or a ModelError that says why none is.
    prior: Callable[[], pm.Model] | None = None
    prior_is_plain: bool = False  # whether it needed no correction, so that it can be simulated
    given: GivenDraws | None = None
    priors: tuple[str, ...] = ()  # in words, for a report
    exact: float | None = None  # its log marginal likelihood, if that needs no sampling
    # For a model that is not in PyMC: (chains, draws, rng) -> see `DrawSource.prior_and_posterior`.
    prior_draws: Callable[..., list[Groups]] | None = None


@runtime_checkable
class SelfDeclaring(Protocol):
    """A model that is not written in PyMC, such as those of `pymc_mixbf.epidemics`."""

    def _candidate(self, name: str, data: Any) -> Candidate: ...


@dataclass(frozen=True)
class Evidence:
    """Log marginal likelihoods of the models, with their Monte Carlo covariance.

    A model that failed has NaN for its value. One that was never visited has a finite upper
    bound. Both have NaN in their row and column of the covariance.
    """

    names: tuple[str, ...]
    log_marginal: FloatArray
    covariance: FloatArray
    absolute: bool  # False if `log_marginal` holds only up to a constant common to all models


class DrawSource(Protocol):
    """What only a fitted model can give, and so a file cannot."""

    def log_likelihood(self) -> xr.Dataset:
        """Of each observation, at the draws of the model's posterior."""

    def prior_and_posterior(
        self, chains: int, draws: int
    ) -> tuple[list[Groups], Groups, list[str]]:
        """Fresh, independent chains from each, and any warnings about those of the prior.

        The prior's lack any variable that has an improper one. They then come in several sets,
        which differ only in the values that were given to those variables.
        """


@dataclass(frozen=True)
class Outcome:
    """All that a `Comparison` shows."""

    evidence: Evidence
    trace: Trace
    # One row for each model: dimension "model", with variables of numbers or of text.
    diagnostics: xr.Dataset
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    # Each model's posterior, drawn when first asked for. A model that failed has none.
    posteriors: Mapping[str, Callable[[], Groups]] = field(default_factory=dict)
    # Goes on sampling; takes draws, target_mcse, max_seconds and progressbar as keywords.
    extend: Callable[..., "Outcome"] | None = None
    sources: Mapping[str, DrawSource] = field(default_factory=dict)
