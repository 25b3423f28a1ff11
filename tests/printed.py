"""Read printed output, to compare it with what the manual shows."""

import re
from decimal import Decimal

NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[+-]\d+)?")


def words(text):
    """With a mark in place of each number, and whatever the spacing."""
    return NUMBER.sub("#", text).split()


def rounding(number):
    """Half of its last place. A bare 0 or 1 is exact."""
    return 0.0 if number in ("0", "1") else 10.0 ** Decimal(number).as_tuple().exponent / 2
