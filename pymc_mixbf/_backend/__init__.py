"""Evaluate a PyTensor graph at many points at once, with NumPy and no compilation.

Compiling a model takes seconds, far longer than a comparison spends evaluating it. Applying each
operation to a whole batch of points spreads Python's overhead so thinly that NumPy is about as
fast as compiled code.
"""

from pymc_mixbf._backend.graphs import GRAPH_LOCK, no_compiler, stabilise
from pymc_mixbf._backend.points import initial_point, prior_draws
from pymc_mixbf._backend.tracing.function import BatchFunction, evaluate

__all__ = [
    "GRAPH_LOCK",
    "BatchFunction",
    "evaluate",
    "initial_point",
    "no_compiler",
    "prior_draws",
    "stabilise",
]
