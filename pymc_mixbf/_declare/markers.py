"""Declarations that tell a comparison what a part of a model is for."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, support_point
from pymc.distributions.shape_utils import change_dist_size, rv_size_is_none
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_mixbf._backend import evaluate
from pymc_mixbf._declare.graphs import is_discrete, is_random
from pymc_mixbf._errors import ModelError


class FlatMeasureRV(RandomVariable):
    """Lebesgue or counting measure between two bounds, which may be infinite."""

    name = "missing_data"
    signature = "(),()->()"
    dtype = "float64"
    _print_name = ("MissingData", "\\operatorname{MissingData}")

    def rng_fn(self, rng: np.random.Generator, lower: Any, upper: Any, size: Any) -> Any:
        if not (np.isfinite(lower).all() and np.isfinite(upper).all()):
            raise NotImplementedError("Cannot draw unbounded missing data")
        if self.dtype == "float64":
            return rng.uniform(lower, upper, size)
        return rng.integers(np.ceil(lower), np.floor(upper), size, endpoint=True)


class _FlatMeasure(Distribution):
    rv_op = FlatMeasureRV()
    rv_type = FlatMeasureRV

    @classmethod
    def dist(cls, lower: Any, upper: Any, **kwargs: Any) -> Variable:
        return super().dist([lower, upper], **kwargs)

    def support_point(rv: Any, size: Any, lower: Any, upper: Any) -> Variable:
        point = pt.switch(
            pt.isinf(lower),
            pt.switch(pt.isinf(upper), 0.0, upper - 1),
            pt.switch(pt.isinf(upper), lower + 1, (lower + upper) / 2),
        )
        point = point if rv_size_is_none(size) else pt.full(size, point)
        return point if rv.dtype == "float64" else pt.floor(point)

    def logp(value: Any, lower: Any, upper: Any) -> Variable:
        return pt.switch((value >= lower) & (value <= upper), np.float64(0), -np.inf)


class _CountingMeasure(_FlatMeasure):
    rv_op = FlatMeasureRV(dtype="int64")


def _both_bounds(rng: Any, size: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    return lower, upper


def missing_data(
    name: str,
    *,
    shape: Any = (),
    prior: Any = None,
    lower: Any = None,
    upper: Any = None,
    discrete: bool | None = None,
    dims: Any = None,
    initval: Any = None,
) -> Variable:
    """Declare missing data whose density is part of the model's log-likelihood term.

    The variable adds nothing to the model's density. The term that the model returns must be the
    joint density of the observed and the missing data, given the parameters.

    Parameters
    ----------
    name
        Missing data of one name in several models are the same quantity.
    shape, dims, initval
        As for any PyMC variable.
    prior
        The missing-data prior: an unnamed distribution such as ``pm.Exponential.dist(1)``, in
        force only while a model without these data is current. It affects mixing, never the Bayes
        factor, and sets no bounds. ``None`` learns it from a pilot run.
    lower, upper
        Inclusive bounds, which may be arrays or depend on other variables. Without them, plain
        fixed bounds, such as those of `pm.logp` of an exponential, are read from the term. Give
        any others, or the model may not be fitted.
    discrete
        Whether the data are integers, to be summed over. By default, whether `prior` is discrete.

    Examples
    --------
    A lifetime known only to exceed 3:

    >>> def exponential(data):
    ...     rate = pm.Gamma("rate", 2, 1)
    ...     lifetime = missing_data("lifetime", lower=3)
    ...     return pm.logp(pm.Exponential.dist(rate), lifetime)
    """
    model = pm.modelcontext(None)
    bounds = [
        pt.as_tensor(np.float64(default) if bound is None else bound).astype("float64")
        for bound, default in ((lower, -np.inf), (upper, np.inf))
    ]
    if prior is not None:
        _check_prior(name, prior, model)
    if discrete is None:
        discrete = prior is not None and is_discrete(prior)
    bounded = not discrete and (lower is not None or upper is not None)
    variable = (_CountingMeasure if discrete else _FlatMeasure)(
        name,
        *bounds,
        shape=None if isinstance(shape, tuple) and not shape else shape,
        dims=dims,
        initval=initval,
        default_transform=IntervalTransform(_both_bounds) if bounded else None,
    )
    variable.tag.missing_data_prior = None if prior is None else _fitted(prior, variable)
    if prior is not None and initval is None and lower is None and upper is None:
        model.set_initval(variable, evaluate([support_point(variable.tag.missing_data_prior)])[0])
    return variable


def _check_prior(name: str, prior: Any, model: pm.Model) -> None:
    subject = f"The prior of the missing data '{name}'"
    if not is_random(prior) or set(model.root.basic_RVs).intersection(ancestors([prior])):
        raise ModelError(
            f"{subject} must be an unnamed distribution that depends on no variable of the model, "
            "such as pm.Normal.dist(0, 1)."
        )
    if isinstance(prior.owner.op, pm.Flat | pm.HalfFlat):
        raise ModelError(f"{subject} is improper. Give a proper one, or None to have it learned.")


def _fitted(prior: Variable, variable: Variable) -> Variable:
    """The missing-data prior, broadcast to the shape of its variable."""
    subject = f"The prior of the missing data '{variable.name}'"
    if is_discrete(prior) != is_discrete(variable):
        raise ModelError(
            f"{subject} must be discrete if and only if they are. Change it, or the argument "
            "`discrete`."
        )
    sizes = zip(prior.type.shape[::-1], variable.type.shape[::-1], strict=False)
    if prior.ndim > variable.ndim or any(a and b and a not in (1, b) for a, b in sizes):
        raise ModelError(
            f"{subject} has shape {prior.type.shape}, which does not fit their shape "
            f"{variable.type.shape}. Pass the right `shape`."
        )
    shape = evaluate([support_point(variable).shape])[0].tolist()
    return change_dist_size(prior, shape[: variable.ndim - prior.owner.op.ndim_supp])


def prior_potential(name: str, term: Any) -> Variable:
    """Declare a `pm.Potential` that is part of the prior, not of the likelihood.

    The joint prior of the variables that `term` depends on is multiplied by ``exp(term)`` and
    normalised again.

    Examples
    --------
    >>> def increasing(data):
    ...     mean = pm.Normal("mean", 0, 1, shape=2)
    ...     prior_potential("order", pm.math.switch(mean[0] < mean[1], 0, -np.inf))
    ...     pm.Normal("y", mean, 1, observed=data)
    """
    tensor = pt.as_tensor(term.values if hasattr(getattr(term, "type", None), "dims") else term)
    potential = pm.Potential(name, tensor.astype("float64").copy())
    potential.tag.role = "prior"
    return potential


def is_missing_data(rv: Variable) -> bool:
    return rv.owner is not None and isinstance(rv.owner.op, FlatMeasureRV)


def role(potential: Variable) -> str | None:
    """One of "prior", "returned" (a function's log-likelihood term) and None (plain)."""
    return getattr(potential.tag, "role", None)
