"""What is known of PyMC's distributions without evaluating them."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.transforms import LogExpM1, _default_transform
from pymc.logprob.transforms import CircularTransform, IntervalTransform, LogTransform, Transform
from pytensor.graph.basic import Variable, equal_computations

from pymc_mixbf._declare.support import fixed_value
from pymc_mixbf._declare.transforms import OneTurn, PartialCorrelations, ScalesAndPartials

# Their densities lack a constant, or have a wrong one, in some version of PyMC.
MISNORMALISED = {"LKJCorrRV", "_LKJCholeskyCovRV", "CARRV", "ICARRV"}
# Their densities are on a surface, which only their own transform traces.
ON_A_SURFACE = {"DirichletRV", "StickBreakingWeightsRV", "ZeroSumNormalRV", "WishartRV"}
# They have a density only if a distribution within them has.
WRAPPERS = {
    *("CensoredRV", "MixtureRV", "PartialObservedRV", "RandomWalkRV", "TruncatedRV", "_HurdleRV"),
}
# The tests add up the density of each of these. Any other is treated like the user's own.
_NORMALISED = """
    AsymmetricLaplace AutoRegressive Beta BetaClipped Cauchy EulerMaruyama ExGaussian Exponential
    GARCH11 Gamma Gumbel HalfCauchy HalfNormal HalfStudentT Interpolated InvGamma KroneckerNormal
    Kumaraswamy Laplace LogNormal Logistic MatrixNormal Moyal MvNormal MvStudentT Normal Pareto
    Rice SkewNormal SkewStudentT StudentT Triangular TruncatedNormal Uniform VonMises Wald
    WeibullBeta
    Bernoulli BetaBinomial Binomial Categorical DirichletMultinomial DiscreteUniform
    DiscreteWeibull Geometric HyperGeometric Multinomial NegBinomial Poisson
    DiscreteMarkovChain GenExtreme Compartments FinalSizes
"""
_KNOWN = {
    *(f"{name}RV" for name in _NORMALISED.split()),
    *(MISNORMALISED | ON_A_SURFACE | WRAPPERS),
    *("DiracDeltaRV", "FlatRV", "HalfFlatRV", "KalmanFilterRV"),  # which have checks of their own
}
_MARGINALS = {"MarginalFiniteDiscreteRV", "MarginalDiscreteMarkovChainRV", "NormalNormalMarginalRV"}
_PACKAGES = ("pymc.", "pytensor.", "pymc_extras.", "pymc_mixbf.epidemics.")


def is_known(op: Any) -> bool:
    """Whether the mass of the distribution is known, be it 1 or not."""
    return type(op).__name__ in _KNOWN and type(op).__module__.startswith(_PACKAGES)


def is_derived(op: Any) -> bool:
    """A CustomDist whose density PyMC derives from its `dist` function."""
    return isinstance(op, CustomSymbolicDistRV) and op.inline_logprob


def is_marginal(op: Any) -> bool:
    """Variables from which pymc-extras has removed another, exactly."""
    return type(op).__name__ in _MARGINALS


def is_flat(op: Any) -> bool:
    return isinstance(op, pm.Flat | pm.HalfFlat)


def default_transform(rv: Variable) -> Any:
    """The transform that PyMC would choose, or None."""
    with warnings.catch_warnings(action="ignore"):
        return _default_transform(rv.owner.op, rv)


def is_default(rv: Variable, transform: Transform) -> bool:
    """Whether `transform` is the one that PyMC chose, or replaces it, to cover all the support."""
    if isinstance(transform, PartialCorrelations | ScalesAndPartials):
        return True
    default = default_transform(rv)
    if isinstance(default, CircularTransform):
        return isinstance(transform, OneTurn)
    if isinstance(default, LogTransform) and isinstance(transform, LogExpM1):
        return True
    if type(transform) is not type(default) or default is None:
        return False
    if isinstance(default, IntervalTransform):
        if isinstance(rv.owner.op, pm.Mixture):
            return False  # PyMC takes the bounds of the first component for those of all
        bounds = zip(
            transform.args_fn(*rv.owner.inputs), default.args_fn(*rv.owner.inputs), strict=True
        )
        return all(_same_bound(ours, theirs) for ours, theirs in bounds)
    return getattr(transform, "zerosum_axes", None) == getattr(default, "zerosum_axes", None)


def _same_bound(a: Any, b: Any) -> bool:
    """None stands for an infinite one."""
    a, b = (pt.as_tensor(np.inf if bound is None else bound) for bound in (a, b))
    if a is b or equal_computations([a], [b]):
        return True
    x, y = fixed_value(a), fixed_value(b)
    return x is not None and y is not None and bool(np.all((x == y) | np.isinf(x) & np.isinf(y)))
