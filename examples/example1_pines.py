"""Example 1 of O'Neill and Kypraios: two regressions for the strength of radiata pine.

The Bayes factor of resin-adjusted density over density is 4862.1, by quadrature.
"""

import numpy as np
import pymc as pm

import pymc_mixbf as mbf

PINES = mbf.datasets.pines()
STRENGTH = PINES["strength"].to_numpy(float)
DESIGNS = {
    name: np.column_stack([np.ones(len(PINES)), PINES[column] - PINES[column].mean()])
    for name, column in [("density", "density"), ("adjusted", "adjusted_density")]
}
MEAN, SD = np.array([3000.0, 185.0]), np.array([1000.0, 100.0])
SHAPE, SCALE = 3, 2 * 300**2


def regression(design):
    def model(strength):
        coef = pm.Normal("coef", MEAN, SD)
        variance = pm.InverseGamma("variance", SHAPE, SCALE)
        pm.Normal("strength", pm.math.dot(design, coef), pm.math.sqrt(variance), observed=strength)

    return model


def conjugate_update(design):
    """The paper's full conditionals. The columns are orthogonal, so the precision is diagonal."""
    squares, products = (design**2).sum(axis=0), design.T @ STRENGTH

    def update(values, rng):
        precision = 1 / SD**2 + squares / values["variance"]
        mean = (MEAN / SD**2 + products / values["variance"]) / precision
        coef = mean + rng.standard_normal(2) / np.sqrt(precision)
        residual = STRENGTH - design @ coef
        variance = (SCALE + residual @ residual / 2) / rng.gamma(SHAPE + len(STRENGTH) / 2)
        return {"coef": coef, "variance": variance}

    return update


MODELS = {name: regression(design) for name, design in DESIGNS.items()}


def paper_way(draws=100_000, **options):
    """A Beta(100, 1) prior on the weight of "density", allocation variables, conjugate updates."""
    updates = {name: conjugate_update(design) for name, design in DESIGNS.items()}
    return mbf.compare(
        MODELS,
        STRENGTH,
        align=False,
        alpha_prior=[100, 1],
        sampler="gibbs",
        step=lambda hypermodel: updates,
        draws=draws,
        **options,
    )


def default_way(**options):
    return mbf.compare(MODELS, STRENGTH, **options)


if __name__ == "__main__":
    result = paper_way(random_seed=1)
    print("The paper's way", result, result.diagnostics[["switches", "ess"]], sep="\n\n")
    print("\nThe default way", default_way(random_seed=1), sep="\n\n")
