"""Bayes factors for epidemics and population processes, from the times or counts of cases."""

from pymc_mixbf.epidemics._compartments import Compartments, birth, contact, period, piecewise
from pymc_mixbf.epidemics._events import Events
from pymc_mixbf.epidemics._households import FinalSizes
from pymc_mixbf.epidemics._plot import plot_predictive
from pymc_mixbf.epidemics._prevalence import Prevalence
from pymc_mixbf.epidemics._processes import BirthProcess, PoissonProcess
from pymc_mixbf.epidemics._sir import SIR

__all__ = [
    "SIR",
    "BirthProcess",
    "Compartments",
    "Events",
    "FinalSizes",
    "PoissonProcess",
    "Prevalence",
    "birth",
    "contact",
    "period",
    "piecewise",
    "plot_predictive",
]
