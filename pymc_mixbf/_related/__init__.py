"""Comparisons of related models, as under other priors or on other data, that share their work."""
