"""Tasks that end their own process. Workers import this, so it stays light."""

import os
from pathlib import Path


def die_once(marker):
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        return
    os._exit(1)


def square_unless_negative(x):
    if x < 0:
        os._exit(1)
    return x * x
