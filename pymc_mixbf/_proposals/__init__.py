"""Fit a proposal to each PyMC model: the map from the common space to its own."""

from pymc_mixbf._proposals.component import AlignedModel, align
from pymc_mixbf._proposals.search import NoDensity

__all__ = ["AlignedModel", "NoDensity", "align"]
