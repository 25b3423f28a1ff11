"""A meta-analysis of Bem (2011), averaged over 36 models of effect, heterogeneity and bias.

The models and priors are those of RoBMA-PSMA (Bartoš, Maier, Wagenmakers, Doucouliagos and Stanley
2023), whose inclusion Bayes factors are 0.479, 0.143 and 16.32. The eight kinds of publication bias
exclude one another, so the models are listed for `compare`, and are not terms.
"""

from functools import partial
from itertools import product

import numpy as np
import pymc as pm
from scipy.stats import norm

import pymc_mixbf as mbf

# The one-sided or two-sided p values at which a study's chance of being published drops.
SELECTION = {
    "two-sided .05": (2, [0.05]),
    "two-sided .05 .1": (2, [0.05, 0.1]),
    "one-sided .05": (1, [0.05]),
    "one-sided .025 .05": (1, [0.025, 0.05]),
    "one-sided .05 .5": (1, [0.05, 0.5]),
    "one-sided .025 .05 .5": (1, [0.025, 0.05, 0.5]),
}
BIAS = {"none": 1, "PET": 1 / 4, "PEESE": 1 / 4} | dict.fromkeys(SELECTION, 1 / 12)  # prior weights


def model(studies, effect, heterogeneity, bias):
    """The data are modelled as Fisher's z, which is about half of Cohen's d."""
    d, se = studies["d"].to_numpy(), studies["se"].to_numpy()
    z, error = np.arcsinh(d / 2), 1 / np.sqrt((d**2 + 8) / (2 * se**2) - 3)
    mean = pm.Normal("mu", 0, 1) / 2 if effect else 0
    tau = pm.InverseGamma("tau", 1, 0.15) / 2 if heterogeneity else 0
    if bias == "PET":
        mean += pm.HalfCauchy("slope", 1) * error
    if bias == "PEESE":
        mean += 2 * pm.HalfCauchy("slope", 5) * error**2
    spread = pm.math.sqrt(error**2 + tau**2)
    pm.Normal("z", mean, spread, observed=z)
    if bias not in SELECTION:
        return None
    sides, steps = SELECTION[bias]
    cuts = np.arcsinh(norm.isf(np.array(steps)[:, None] / sides) * se / 2)
    # Any study has the first share of the chance, and gains another with each cut that it passes.
    shares = pm.Dirichlet("shares", np.ones(len(steps) + 1))
    passes = (np.abs(z) if sides == 2 else z) >= cuts
    chances = pm.math.invprobit((mean - cuts) / spread)
    if sides == 2:
        chances += pm.math.invprobit((-mean - cuts) / spread)
    return pm.math.log((shares[0] + shares[1:] @ passes) / (shares[0] + shares[1:] @ chances))


def run(**options):
    """The inclusion Bayes factors."""
    kinds = {f"{e=:d} {h=:d} {b}": (e, h, b) for e, h, b in product([0, 1], [0, 1], BIAS)}
    result = mbf.compare(
        {
            name: partial(model, effect=e, heterogeneity=h, bias=b)
            for name, (e, h, b) in kinds.items()
        },
        mbf.datasets.bem2011(),
        model_prior={name: BIAS[b] for name, (_, _, b) in kinds.items()},
        **options,
    )
    return result.inclusion(
        {
            "effect": [name for name, (e, _, _) in kinds.items() if e],
            "heterogeneity": [name for name, (_, h, _) in kinds.items() if h],
            "bias": [name for name, (_, _, b) in kinds.items() if b != "none"],
        }
    )


if __name__ == "__main__":
    print(run(target_mcse=0.01, random_seed=1))
