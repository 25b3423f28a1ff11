"""Numbers as text, rounded to two digits of their error. Nothing here leaves the log scale."""

import math

from pymc_mixbf._results.contrasts import Figure

UNKNOWN = "-"
_MOST_DECIMALS = 6


def error_text(error: float) -> str:
    if math.isnan(error):
        return UNKNOWN
    if error == 0:
        return "0"
    return f"{error:.1e}" if error < 1e-5 else f"{error:.{_decimals(error)}f}"


def log_text(figure: Figure, with_error: bool = False) -> str:
    """The logarithm itself."""
    if math.isnan(figure.value):
        return UNKNOWN
    if figure.value == figure.error == 0:
        return "0"
    text = _marked(figure, f"{figure.value:z.{min(_decimals(figure.error), _MOST_DECIMALS)}f}")
    return f"{text} ± {error_text(figure.error)}" if with_error and figure.error > 0 else text


def exp_text(figure: Figure, with_error: bool = False) -> str:
    """The number whose logarithm this is, even if no float can hold it."""
    if math.isnan(figure.value):
        return UNKNOWN
    if figure.value == -math.inf:
        return "0"
    if figure.value == figure.error == 0:
        return "1"
    power = math.floor(figure.value / math.log(10))
    exponent = 0 if -4 <= power < 6 else power
    mantissa = math.exp(figure.value - exponent * math.log(10))
    error = mantissa * figure.error
    leading = power - exponent
    least, most = max(-leading, 0), _MOST_DECIMALS - leading
    decimals = least + 1 if math.isnan(error) else max(min(_decimals(error), most), least)
    if exponent and round(mantissa, decimals) >= 10:
        mantissa, error, exponent = mantissa / 10, error / 10, exponent + 1
    text = f"{mantissa:.{decimals}f}"
    if with_error and error > 0:
        text = f"{text} ± {error_text(error)}"
        text = f"({text})" if exponent else text
    return _marked(figure, f"{text}e{exponent:+03d}" if exponent else text)


def bf_text(figure: Figure) -> str:
    """A Bayes factor from its log. One a little below 1 is written as a reciprocal: 1/4862."""
    if not -math.log(1e6) < figure.value < 0:
        return exp_text(figure)
    return _marked(figure, "1/" + exp_text(Figure(-figure.value, figure.error)))


def probability_text(figure: Figure) -> str:
    """A probability from its log. Rounding never makes it a certainty."""
    text = exp_text(figure)
    if figure.bound or text.rstrip("0") not in ("1", "1."):
        return text
    nines = min(math.floor(-math.log10(max(-figure.value, figure.error, 1e-7))), 7)
    return "> 0." + "9" * max(nines, 1)


def _decimals(error: float) -> int:
    if math.isnan(error):
        return 1
    return max(1 - math.floor(math.log10(error)), 0) if error > 0 else 2 * _MOST_DECIMALS


def _marked(figure: Figure, text: str) -> str:
    return f"{figure.bound} {text}" if figure.bound else text
