"""Adaptive importance sampling of any density: mixtures, and rounds that fit them to a pool."""
