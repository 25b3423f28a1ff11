"""The aligned hypermodel in numbers: every model's parameters are a map of one normal vector."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import xarray as xr

from pymc_mixbf._compat import cached_property
from pymc_mixbf._hypermodel.names import prefixes, qualified
from pymc_mixbf._hypermodel.trace import Weighting
from pymc_mixbf._jit import kernel
from pymc_mixbf._proposals.model import AdaptedModel
from pymc_mixbf._proposals.transport.transport import Term
from pymc_mixbf._records import FloatArray, Groups
from pymc_mixbf._stats.ratios import log_sum

_MOST_VALUES = 20_000_000  # of the models' own variables, which a trace holds beside the weights


@dataclass(frozen=True)
class Aligned:
    models: Sequence[AdaptedModel]
    weighting: Weighting

    @property
    def dimension(self) -> int:
        return max(model.dimension for model in self.models)

    @cached_property
    def blocks(self) -> dict[str, slice]:
        """The vector is cut wherever a model ends, and each piece is named for that model."""
        names = prefixes([model.name for model in self.models])
        ending = {
            model.dimension: name
            for model, name in zip(self.models[::-1], names[::-1], strict=True)
        }
        cuts = pairwise(sorted({0, *ending}))
        return {f"standardised::{ending[end]}": slice(start, end) for start, end in cuts}

    @cached_property
    def _log_shares(self) -> FloatArray:
        return np.log(self.weighting.alpha.mean) - self.weighting.log_offset

    def for_one_chain(self) -> Callable[[FloatArray], tuple[float, FloatArray]]:
        """The log density and its gradient, with alpha and the allocation summed out."""
        terms: list[Term] = []
        shares: list[float] = []
        constants = list(self._log_shares[len(self.models) :])
        for model, share in zip(self.models, self._log_shares, strict=False):
            own = model.transport.terms() if model.dimension else []
            terms, shares = terms + own, shares + [share] * len(own)
            constants += [share + model.trial.log_marginal] * (not own)
        table = np.zeros((len(terms) + len(constants), 1 + self.dimension))
        rows, log_shares = list(zip(terms, table, strict=False)), np.array(shares + constants)

        def logp_and_gradient(u: FloatArray) -> tuple[float, FloatArray]:
            for term, row in rows:
                term(u, row)
            return _mixed(u, table, log_shares)

        return logp_and_gradient

    def at(self, u: FloatArray, rng: np.random.Generator) -> tuple[FloatArray, xr.Dataset]:
        """The log weights and the models' own variables, for `u` by (chain, draw, coordinate).

        The weights are averaged over u and -u. That keeps their means, and removes skewness.
        """
        chains, flat = len(u), u.reshape(u.shape[0] * u.shape[1], -1)
        log_odds, variables = np.tile(self._log_shares, (len(flat), 1)), []
        wanted = len(flat) * sum(model.whole.dimension for model in self.models) <= _MOST_VALUES
        names = prefixes([model.name for model in self.models])
        for i, (model, prefix) in enumerate(zip(self.models, names, strict=True)):
            x, log_ratio = flat[:, :0], np.full(len(flat), model.trial.log_marginal)
            with np.errstate(all="ignore"):
                if model.dimension:
                    x, log_ratio = model.transport.averaged(flat[:, : model.dimension], rng)
                log_odds[:, i] += log_ratio
                if wanted and (free := [rv.name for rv in model.whole.model.free_RVs]):
                    variables.append(
                        qualified(model.in_own_terms(x, chains, rng)["posterior"][free], prefix)
                    )
        log_weight = log_odds - log_sum(log_odds, axis=1)[:, None]
        return log_weight.reshape(*u.shape[:2], -1), xr.merge(variables, join="exact")

    def groups(
        self, u: FloatArray, stats: dict[str, FloatArray], rng: np.random.Generator
    ) -> Groups:
        """From chains of positions `u`."""
        # With a random sign, the draws are of the symmetric hypermodel that the weights belong to.
        u = u * rng.choice([-1, 1], (*u.shape[:2], 1))
        log_weight, variables = self.at(u, rng)
        blocks = {
            name: (("chain", "draw", f"{name}_dim_0"), u[..., at])
            for name, at in self.blocks.items()
        }
        alpha = self.weighting.draw_alpha(log_weight, rng)[1]
        return self.weighting.groups(alpha, log_weight, stats, variables.assign(blocks))


@kernel
def _mixed(u: FloatArray, table: FloatArray, log_shares: FloatArray) -> tuple[float, FloatArray]:
    """An idle model goes where its density is not a number, and that counts as zero."""
    levels = table[:, 0] + log_shares
    for i in range(len(levels)):
        if not np.isfinite(table[i].sum()):
            levels[i] = -np.inf
    top = levels.max()
    weights = np.exp(levels - top)
    total, gradient = weights.sum(), -u
    for i in range(len(levels)):
        if weights[i] > 0:
            gradient += weights[i] / total * table[i, 1:]
    return top + np.log(total) - 0.5 * np.sum(u * u), gradient
