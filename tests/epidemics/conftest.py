import pytensor
import pytest


@pytest.fixture
def no_compiling():
    """The graphs around a filter are tiny, and compiling them would take most of a test's time."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
