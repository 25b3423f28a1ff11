"""Example 2 of O'Neill and Kypraios: three nested logistic regressions with shared coefficients.

The exact Bayes factors are B12 = 0.0427 and B23 = 13.80.
"""

import numpy as np
import pymc as pm

import pymc_mixbf as mbf

WOMEN = mbf.datasets.pima()
DIABETES = WOMEN["diabetes"].to_numpy()
DESIGN = ((WOMEN - WOMEN.mean()) / WOMEN.std()).assign(intercept=1.0)
TERMS = ["intercept", "npreg", "glu", "bmi", "ped", "age"]
MODEL_TERMS = {"M1": TERMS[:4], "M2": TERMS[:5], "M3": TERMS}
PRIOR_SD = 10


def logistic(terms):
    def model(diabetes):
        coef = pm.math.stack([pm.Normal(term, 0, PRIOR_SD) for term in terms])
        logit = pm.math.dot(DESIGN[terms].to_numpy(), coef)
        pm.Bernoulli("diabetes", logit_p=logit, observed=diabetes)

    return model


def metropolis_update(terms):
    """One random-walk step of all of a model's coefficients."""
    signed = DESIGN[terms].to_numpy() * (1 - 2 * DIABETES[:, None])

    def log_posterior(coef):
        return -np.log1p(np.exp(signed @ coef)).sum() - coef @ coef / (2 * PRIOR_SD**2)

    def update(values, rng):
        coef = np.array([values[term] for term in terms])
        proposal = coef + 0.1 * rng.standard_normal(len(terms))
        accepted = log_posterior(proposal) - log_posterior(coef) > -rng.exponential()
        return dict(zip(terms, proposal if accepted else coef, strict=True))

    return update


MODELS = {name: logistic(terms) for name, terms in MODEL_TERMS.items()}


def paper_way(draws=50_000, **options):
    """Six coefficients in all, a flat prior on alpha, allocation variables, Metropolis updates."""
    updates = {name: metropolis_update(terms) for name, terms in MODEL_TERMS.items()}
    return mbf.compare(
        MODELS,
        DIABETES,
        shared=TERMS,
        align=False,
        alpha_prior=[1, 1, 1],
        sampler="gibbs",
        step=lambda hypermodel: updates,
        draws=draws,
        **options,
    )


def default_way(**options):
    return mbf.compare(MODELS, DIABETES, **options)


if __name__ == "__main__":
    for title, way in [("The paper's way", paper_way), ("The default way", default_way)]:
        result = way(random_seed=1)
        print(title)
        for a, b in [("M1", "M2"), ("M2", "M3")]:
            bf = result.bf(a, b)
            print(f"  {a} over {b}: {bf:.5g} ± {bf * result.mcse(a, b):.2g}")
