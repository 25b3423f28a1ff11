"""Distributions whose density has the right form but may have the wrong constant.

The mass is PyMC's density at one point over the true density there, so it is 1 in any version of
PyMC that has the right constant.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.sparse import SparseTensorType, dense_from_sparse
from scipy import sparse
from scipy.special import gammaln

from pymc_mixbf._declare.graphs import op_name
from pymc_mixbf._declare.mass.faults import Improper
from pymc_mixbf._declare.probe import Points, Probe
from pymc_mixbf._records import Estimate

MassAt = Callable[[Points], Estimate]


def constant_of(probe: Probe, dist: Variable, shape: tuple[int, ...]) -> MassAt:
    """The log mass of a distribution whose values have this shape, given its parents."""
    rule = {"CARRV": _car, "ICARRV": _icar, "LKJCorrRV": _lkj, "_LKJCholeskyCovRV": _lkj_cov}
    outputs, log_mass = rule[op_name(dist)](dist, shape)
    function = probe.function(outputs)
    return lambda point: Estimate(float(log_mass(*(y[0] for y in function(point)))), 0.0)


def _log_lkj_integral(n: Any, eta: Any) -> float:
    """Of det(R)^(eta - 1) over correlation matrices (Lewandowski, Kurowicka and Joe, 2009)."""
    n, eta = int(n.item()), float(eta.item())
    k = np.arange(1, n)
    terms = k / 2 * np.log(np.pi) + gammaln(eta + (n - 1 - k) / 2) - gammaln(eta + (n - 1) / 2)
    return float(terms.sum())


def _lkj(dist: Variable, shape: tuple[int, ...]) -> Any:
    # The identity matrix is a whole Cholesky factor in PyMC 6, and an upper triangle in PyMC 5.
    identity = np.eye(shape[-1]) if dist.owner.op.ndim_supp == 2 else 0.0
    logp = pm.logp(dist, np.zeros(shape) + identity)
    n, eta = dist.owner.inputs[-2:]
    return [logp, n, eta], lambda logp, n, eta: np.sum(logp + _log_lkj_integral(n, eta))


def _lkj_cov(dist: Variable, shape: tuple[int, ...]) -> Any:
    """The constant of the correlations alone. The standard deviations are checked apart."""
    _, n, eta, _ = dist.owner.inputs
    size = round((np.sqrt(8 * shape[-1] + 1) - 1) / 2)
    stand_in = dist.owner.op.rv_op(n, eta, pm.Exponential.dist(1.0, shape=size))
    logp = pm.logp(stand_in, np.eye(size)[np.tril_indices(size)]) + size
    return [logp, n, eta], lambda logp, n, eta: logp + _log_lkj_integral(n, eta)


def _log_gaussian_integral(precision: np.ndarray) -> float:
    return float(len(precision) * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1]) / 2


def _matrix(adjacency: np.ndarray) -> np.ndarray:
    return adjacency.reshape(adjacency.shape[-2:]).astype(float)


def _car(dist: Variable, shape: tuple[int, ...]) -> Any:
    mean, adjacency, alpha, tau, _ = dist.owner.inputs[2:]
    logp = pm.logp(dist, pt.broadcast_to(mean, shape))
    if isinstance(adjacency.type, SparseTensorType):
        adjacency = dense_from_sparse(adjacency)

    def log_mass(logp: Any, adjacency: Any, alpha: Any, tau: Any) -> float:
        w = _matrix(adjacency)
        precision = tau.item() * (np.diag(w.sum(axis=0)) - alpha.item() * w)
        return float(np.sum(logp + _log_gaussian_integral(precision)))

    return [logp, adjacency, alpha, tau], log_mass


def _icar(dist: Variable, shape: tuple[int, ...]) -> Any:
    adjacency, sigma, zero_sum_sd = dist.owner.inputs[2:]

    def log_mass(logp: Any, adjacency: Any, sigma: Any, zero_sum_sd: Any) -> float:
        w = _matrix(adjacency)
        if sparse.csgraph.connected_components(w, directed=False)[0] > 1:
            raise Improper("has an improper prior (ICAR on a graph that is not connected)")
        laplacian = np.diag(w.sum(axis=0)) - w
        # The sum, whose sd is zero_sum_sd * n, is independent of the differences.
        n = len(w)
        differences = _log_gaussian_integral(laplacian + 1 / n) + (n - 1) * np.log(sigma.item())
        return float(np.sum(logp + differences + np.log(zero_sum_sd.item() * np.sqrt(n))))

    return [pm.logp(dist, np.zeros(shape)), adjacency, sigma, zero_sum_sd], log_mass
