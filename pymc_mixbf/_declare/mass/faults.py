"""Why a prior has no usable mass. Each message completes "'x' in model 'm' ..."."""


class Fault(Exception):
    """The density is not that of the prior which the user wrote. Always refused."""


class NoConstant(Fault):
    """No number normalises the prior. Harmless if every model shares it."""


class Improper(NoConstant):
    """The mass is infinite, unless a prior potential bounds it."""


class Unchecked(Exception):
    """The mass could not be found."""
