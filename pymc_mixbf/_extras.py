"""Optional packages, imported when a feature first needs them."""

import importlib
from types import ModuleType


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
