"""Switch off one mechanism of the engine, to see what it is worth.

    python -m benchmarks.problems --without smc --against checkout

Each stage has a random stream of its own, so the others are left as they were.
"""

from pymc_mixbf._mixtures import component, refit
from pymc_mixbf._mixtures.density import Mixture
from pymc_mixbf._mixtures.warp import Warp
from pymc_mixbf._proposals import adapt, adaptation
from pymc_mixbf._proposals.conditional import designs
from pymc_mixbf._proposals.sources.exploration import Exploration
from pymc_mixbf._proposals.sources.modes import ModeSearch
from pymc_mixbf._stats import points
from pymc_mixbf._targets.pivoted import Pivoted

# What to replace, as (owner, attribute, stand-in).
MECHANISMS = {
    "smc": (Exploration, "smc", None),
    "arms": (adapt, "_with_arms", lambda mixture, *_: mixture),
    "repairs": (adapt, "_missed_by", lambda _, x, *__: x[:0]),
    "growth": (refit, "_MOST_GROWN", 0),
    "warps": (component, "fit_warp", lambda white, *_: Warp.identity(white.shape[1])),
    "defence": (Mixture, "defended", lambda self: self),
    "redraws": (ModeSearch, "_is_rugged", False),
    "relabelling": (adaptation, "symmetries", lambda *_: None),
    "pivots": (Pivoted, "if_needed", lambda *_: None),
    "laplace": (adapt, "laplace_family", lambda *_: None),
    "blocks": (adapt, "by_block_family", lambda *_: None),
    "chain_grid": (designs, "_links", lambda *_: None),
    "annealing": (designs, "_MOST_ANNEALED", 0.0),
    "sobol": (points, "_SOBOL_DIMENSIONS", 0),
}


def switch_off(name: str) -> None:
    if name not in MECHANISMS:
        raise SystemExit(f"--without takes one of: {', '.join(MECHANISMS)}")
    owner, attribute, stand_in = MECHANISMS[name]
    getattr(owner, attribute)  # so that a renamed mechanism is an error, and not left on
    setattr(owner, attribute, stand_in)
