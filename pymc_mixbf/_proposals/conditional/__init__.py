"""Proposals for latent variables given a few outer coordinates, such as their scales."""
