"""Optional packages, imported when a feature first needs them, and packages that have changed."""

import importlib
from importlib.metadata import version
from types import ModuleType

# For each package whose internals are used, the first version that has not been tested.
_UNTESTED = {"bambi": "0.22", "nutpie": "0.17"}


def require(module: str, purpose: str) -> ModuleType:
    """Import `module`, or say how to install it: ``require("matplotlib.pyplot", "Plotting")``."""
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
    except ModuleNotFoundError as error:
        if error.name != package:
            raise
        raise ModuleNotFoundError(
            f"{purpose} needs {package}. Install it with: pip install {package}", name=package
        ) from None
    return importlib.import_module(module)


def has_changed(package: str, error: Exception) -> str:
    """What to tell the user when the internals of `package` are not as expected."""
    return (
        f"{package} {version(package)} does not work as pymc_mixbf expects "
        f"({type(error).__name__}: {error}). Upgrade pymc_mixbf, or go back with: "
        f"pip install '{package}<{_UNTESTED[package]}'"
    )
