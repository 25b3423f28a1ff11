"""The package's exception and warning."""


class ModelError(ValueError):
    """A declaration that has no Bayes factor. The message names the model, cause and remedy."""


class ReliabilityWarning(UserWarning):
    """The errors of a comparison cannot be believed. The message gives the cause and remedy."""
