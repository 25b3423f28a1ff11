"""The package's exception and warning."""


class ModelError(ValueError):
    """A declaration that has no Bayes factor. The message names the model, cause and remedy."""


def refusal(name: str, cause: str) -> ModelError:
    """For a trace in `fits` that is not of its model."""
    return ModelError(
        f"The fit for model {name!r} cannot be used: {cause}. Pass a trace of this model on these "
        "data, or leave the model out of `fits`."
    )


class ReliabilityWarning(UserWarning):
    """The errors of a comparison cannot be believed. The message gives the cause and remedy."""


def described(error: Exception) -> str:
    """As text, since not every exception can be pickled."""
    return f"{type(error).__name__}: {error}"
