"""Numbers as text: four figures, or fewer if the error says so. Nothing leaves the log scale."""

import math

from pymc_mixbf._results.contrasts import Figure

UNKNOWN = "-"
LEAST_ERROR = 0.001  # a smaller one is below the last digit of any logarithm that is shown
_FIGURES = 4  # the fifth figure of a Bayes factor changes no one's mind
_PLAIN_POWERS = range(-3, _FIGURES)  # of ten, at which a number is written without an exponent
_LOG_10 = math.log(10)


def error_text(error: float) -> str:
    if math.isnan(error):
        return UNKNOWN
    if error < LEAST_ERROR:
        return f"< {LEAST_ERROR}" if error else "0"
    return f"{error:.{min(max(_place(error), 0), _FIGURES - 1)}f}"


def log_text(figure: Figure, with_error: bool = False) -> str:
    """The logarithm itself. A large one keeps two decimals, since differences are what count."""
    if math.isnan(figure.value):
        return UNKNOWN
    if figure.value == figure.error == 0:
        return "0"
    shown = with_error and figure.error >= LEAST_ERROR
    most = _FIGURES - (1 if abs(figure.value) < 10 or shown else 2)
    decimals = min(max(_place(figure.error), 0), most)
    text = _marked(figure, f"{figure.value:z.{decimals}f}")
    return f"{text} ± {error_text(figure.error)}" if shown else text


def exp_text(figure: Figure) -> str:
    """The number whose logarithm this is, even if no float can hold it."""
    if math.isnan(figure.value):
        return UNKNOWN
    if figure.value == -math.inf:
        return "0"
    if figure.value == figure.error == 0:
        return "1"
    power = math.floor(figure.value / _LOG_10)
    mantissa = math.exp(figure.value - power * _LOG_10)
    decimals = min(max(_place(mantissa * figure.error), 0), _FIGURES - 1)
    if (mantissa := round(mantissa, decimals)) >= 10:
        mantissa, power = mantissa / 10, power + 1
    if power in _PLAIN_POWERS:
        return _marked(figure, f"{mantissa * 10**power:.{max(decimals - power, 0)}f}")
    return _marked(figure, f"{mantissa:.{decimals}f}e{power:+03d}")


def probability_text(figure: Figure) -> str:
    """A probability from its log. Rounding never makes it a certainty."""
    text = exp_text(figure)
    if figure.bound or text.rstrip("0") not in ("1", "1."):
        return text
    nines = math.floor(-math.log10(max(-figure.value, figure.error, 10.0**-_FIGURES)))
    return "> 0." + "9" * max(nines, 1)


def relative_error_text(error: float) -> str:
    """The error of a number, from that of its logarithm."""
    if error < LEAST_ERROR:
        return f"below {LEAST_ERROR:.1%}"
    if error < math.log(1.5):  # up to here, the two sides of the error are much alike
        return f"{100 * error:.{max(_place(100 * error), 0)}f}%"
    return f"a factor of {exp_text(Figure(error))}"


def _place(error: float) -> int:
    """The decimal place of an error's first digit, or of its second if the first is a 1."""
    if math.isnan(error):
        return 1
    return -math.floor(math.log10(error / 2)) if error > 0 else _FIGURES


def _marked(figure: Figure, text: str) -> str:
    return f"{figure.bound} {text}" if figure.bound else text
