"""What a comparison found, in sentences."""

import bisect
import math

import numpy as np

from pymc_mixbf._records import Evidence, FloatArray
from pymc_mixbf._results import contrasts
from pymc_mixbf._results.contrasts import Figure
from pymc_mixbf._results.rounding import exp_text, log_text, probability_text, relative_error_text

# Jeffreys's grades as Lee and Wagenmakers (2013) word them, by the Bayes factor where each begins.
GRADES = {1: "anecdotal", 3: "moderate", 10: "strong", 30: "very strong", 100: "extreme"}
SCALE = "Lee and Wagenmakers' scale"
_ERRORS = 2  # on each side of an estimate: a verdict must hold over about 95% of reruns


def grade(log_bf: float) -> str:
    index = bisect.bisect_right([math.log(start) for start in GRADES], log_bf)
    return list(GRADES.values())[max(index - 1, 0)]


def verdict(evidence: Evidence, reliable: bool, against: int | None = None) -> tuple[str, str]:
    """The best model over the next, or over that `against`; and then the meaning and the error."""
    if len(evidence.names) == 1:
        return _of_one(evidence)
    first, second = contrasts.ranking(evidence)[:2]
    is_next = against in (None, first, second)
    second = second if is_next or against is None else against
    figure = contrasts.log_bf(evidence, first, second)
    if np.isnan(figure.value):
        return "No Bayes factor could be estimated.", ""
    best, rival = repr(evidence.names[first]), repr(evidence.names[second])
    size = exp_text(Figure(figure.value, figure.error))
    if figure.bound:
        strength = f"That is at least {grade(figure.value)} evidence on {SCALE}."
        finding = f"The Bayes factor of {best} over {rival} is more than {size}."
        return finding, strength * (figure.value > 0)
    error = f"Monte Carlo error: {relative_error_text(figure.error)}."
    low, high = (figure.value + sign * _ERRORS * figure.error for sign in (-1, 1))
    if low <= 0 or float(size) == 1:
        return f"Neither {best} nor {rival} is clearly ahead: the Bayes factor is {size}.", error
    words = " to ".join(dict.fromkeys([grade(low), grade(high)]))
    rival += ", the next best," * (len(evidence.names) > 2 and is_next)
    favour = "favour" if reliable else "seem to favour"
    return (
        f"The data {favour} {best} over {rival} by a Bayes factor of {size}.",
        f"That is {words} evidence on {SCALE}. {error}",
    )


def most_probable(evidence: Evidence, prior: FloatArray) -> str:
    """Under unequal prior odds that need not be the model that the data favour."""
    if np.ptp(prior) == 0:
        return ""
    figures = contrasts.model_probabilities(evidence, prior)
    best = contrasts.ranking(evidence, [figure.value for figure in figures])[0]
    return (
        f"With the model prior, {evidence.names[best]!r} is the most probable model, at "
        f"{probability_text(figures[best])}."
    )


def _of_one(evidence: Evidence) -> tuple[str, str]:
    figure = contrasts.log_marginal(evidence, 0)
    if np.isnan(figure.value):
        return "The marginal likelihood could not be estimated.", ""
    return (
        f"The log marginal likelihood of {evidence.names[0]!r} is {log_text(figure, True)}.",
        "It has a meaning only beside that of another model of the same data.",
    )
