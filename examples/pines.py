"""Is the strength of radiata pine better explained by density, or by density adjusted for resin?

Example 1 of O'Neill and Kypraios. The Bayes factor, by quadrature, is 4862.1.
"""

import pymc as pm

import pymc_mixbf as mbf


def regression(column):
    def model(pines):
        x = pines[column].to_numpy() - pines[column].mean()
        intercept = pm.Normal("intercept", 3000, 1000)
        slope = pm.Normal("slope", 185, 100)
        variance = pm.InverseGamma("variance", 3, 2 * 300**2)
        mean = intercept + slope * x
        pm.Normal("strength", mean, pm.math.sqrt(variance), observed=pines["strength"])

    return model


if __name__ == "__main__":
    models = {"density": regression("density"), "adjusted": regression("adjusted_density")}
    print(mbf.compare(models, mbf.datasets.pines(), random_seed=1))
