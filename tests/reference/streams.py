"""Small outbreaks in each form of `Compartments`, with their exact log marginal likelihoods.

The values are from matrix exponentials over every state, or an ODE solver, inside a quadrature.
Each model passes its options on to `Compartments`.
"""

import numpy as np
import pymc as pm
from scipy.integrate import solve_ivp

from pymc_mixbf import epidemics as ep

counts = ep.Events.from_counts


def sir(people, rate, mean=2, **arguments):
    onset, removal = ep.contact("S", "I", by="I", rate=rate), ep.period("I", "R", mean=mean)
    flows = {"onset": onset, "removal": removal}
    return ep.Compartments("y", initial={"S": people - 1, "I": 1}, flows=flows, **arguments)


def two_series(**options):
    both = {"onset": counts([1, 2, 1, 0, 0, 0]), "removal": counts([0, 1, 1, 2, 0, 1])}
    sir(8, pm.Gamma("beta", 4, 16), observed=both, **options)


def overdispersed(**options):
    options |= {"reporting": 0.8, "noise": "negative_binomial", "dispersion": 1.5}
    onsets = counts([0, 3, 1, 11, 0, 2, 0])
    sir(10, pm.Gamma("beta", 4, 20), seen="onset", observed=onsets, **options)


def unknown_date(**options):
    rate = ep.piecewise(0.2, [(pm.Uniform("when", 1, 6), 0.02)])
    sir(12, rate, 4, seen="onset", observed=counts([2, 3, 0, 1, 0, 0, 0]), **options)


def birth_death(**options):
    born = ep.birth("N", by="N", rate=pm.Gamma("rate", 16, 32), imported=0.3)
    options |= {"seen": "N", "observed": ep.Prevalence(range(1, 7), [3, 5, 4, 8, 9, 14])}
    flows = {"birth": born, "death": ep.period("N", None, mean=4)}
    ep.Compartments("y", initial={"N": 4}, flows=flows, reporting=0.7, **options)


def steps(**options):
    options |= {"seen": "onset", "observed": counts([1, 4, 2, 5, 0, 1])}
    sir(12, pm.Gamma("beta", 4, 24), noise="poisson", dynamics=0.5, **options)


def city_onsets(r0, latent):
    """The daily onsets among a million people, by SciPy."""

    def change(_, state):
        s, e, i, _ = state
        infected = r0 / 4e6 * s * i
        return -infected, infected - e / latent, e / latent - i / 4, e / latent

    solution = solve_ivp(change, (0, 90), [999_950, 0, 50, 0], "DOP853", range(91), rtol=1e-11)
    return np.diff(solution.y[-1])


def ode(**options):
    chances = 12 / (12 + 0.3 * city_onsets(2.6, 3))
    reports = counts(np.random.RandomState(1).negative_binomial(12, chances))
    flows = {
        "infection": ep.contact("S", "E", by="I", rate=pm.LogNormal("R0", 0.7, 0.5) / 4e6),
        "onset": ep.period("E", "I", mean=pm.LogNormal("latent", 1, 0.5)),
        "removal": ep.period("I", "R", mean=4),
    }
    options |= {"reporting": 0.3, "noise": "negative_binomial", "dispersion": 12}
    options |= {"seen": "onset", "observed": reports, "dynamics": "ode"}
    ep.Compartments("y", initial={"S": 999_950, "I": 50}, flows=flows, **options)


TRUTH = {
    two_series: -11.5174,
    overdispersed: -17.3618,
    unknown_date: -8.2972,
    birth_death: -12.7401,
    steps: -12.9102,
    ode: -613.7012,
}
