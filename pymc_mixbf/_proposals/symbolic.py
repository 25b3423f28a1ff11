"""A component of the hypermodel as a PyTensor graph, for samplers that need its gradient."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mixbf._proposals.affine import AffineMap
from pymc_mixbf._proposals.modes import Modes
from pymc_mixbf._targets.target import Target


def log_ratio_graph(target: Target, modes: Modes, u: Any) -> Any:
    """``log q(u) - log Normal(u)``, where `q` integrates to the marginal likelihood.

    With several maps, each takes the part of the density that its normal approximation claims.
    The parts sum to one everywhere, so nothing is lost or counted twice.
    """
    terms = []
    for k, mode in enumerate(modes.maps):
        v, log_jacobian = mode.warp.forward(u, pt)
        x = mode.centre + mode.shape.times(v)
        term = target.logp_graph(x) + log_jacobian + mode.shape.log_det
        if len(modes.maps) > 1:
            claims = _log_normals(modes.maps, x) + np.log(modes.shares)
            term += claims[k] - _log_sum(claims)
        terms.append(term)
    total = terms[0] if len(terms) == 1 else _log_sum(pt.maximum(pt.stack(terms), -1e100))
    return total + 0.5 * (pt.sum(u * u) + target.dimension * np.log(2 * np.pi))


def _log_normals(maps: tuple[AffineMap, ...], x: Any) -> Any:
    unit = np.eye(len(maps[0].centre))
    whitening = np.array([mode.shape.solve(unit) for mode in maps])
    centres = np.array([mode.centre for mode in maps])
    white = ((x - centres)[:, :, None] * whitening).sum(axis=1)
    return -0.5 * (white * white).sum(axis=1) - np.array([mode.shape.log_det for mode in maps])


def _log_sum(values: Any) -> Any:
    top = values.max()
    return top + pt.log(pt.exp(values - top).sum())
