"""Densities that are maps of a standard normal, and how they are fitted to weighted points."""
