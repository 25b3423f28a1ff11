"""Spaces of models that differ in their terms. A model is a row of booleans, one for each term."""
