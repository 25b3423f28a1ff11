"""PyTensor graphs as functions of batches of points: traced into NumPy calls, or compiled.

Compiling a model takes seconds, longer than a small comparison spends evaluating it. Applying each
operation to a whole batch spreads Python's overhead so thinly that NumPy is about as fast. That
fails for loops and for single points, and those are compiled.
"""

from pymc_mixbf._backend.graphs import no_compiler
from pymc_mixbf._backend.points import initial_point, prior_draws
from pymc_mixbf._backend.stability import stabilise
from pymc_mixbf._backend.tracing.function import BatchFunction, evaluate

__all__ = [
    "BatchFunction",
    "evaluate",
    "initial_point",
    "no_compiler",
    "prior_draws",
    "stabilise",
]
