"""What can be read from the wording of notes and warnings, which is all that a file keeps."""

import re
from collections.abc import Sequence

from pymc_mixbf._progress import listed

NO_ACTION = "No action is needed."  # ends a note that the default view leaves out
_MOST_ALIKE = 2  # messages that are shown in full, as they are for a pair of models
_QUOTED = r"""(?<!\w)(?P<quote>['"])(?P<name>.*?)(?P=quote)(?!\w)"""
_MODEL = re.compile(rf"[Mm]odels? {_QUOTED}", re.DOTALL)
_NAME_OR_NUMBER = re.compile(rf"{_QUOTED}|[-+]?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?", re.DOTALL)
_LIST = re.compile(r"(?<![^\s,])[^\s,]+(?:, [^\s,]+)+")


def is_minor(note: str) -> bool:
    return note.endswith(NO_ACTION)


def is_about_fit(warning: str, model: str) -> bool:
    """Whether the warning is of that model's own fit, and so of its posterior draws too."""
    return warning.startswith(f"Model {model!r}: ")


def condensed(messages: Sequence[str], attribute: str) -> list[str]:
    """Of many messages that differ only in names and numbers, the first stands for the rest.

    `attribute` is where the reader can find them all.
    """
    kinds: dict[str, list[str]] = {}
    for message in messages:
        kinds.setdefault(_LIST.sub("#", _NAME_OR_NUMBER.sub("#", message)), []).append(message)
    shown = []
    for first, *rest in kinds.values():
        if len(rest) < _MOST_ALIKE:
            shown += [first, *rest]
            continue
        models = dict.fromkeys(found["name"] for text in rest if (found := _MODEL.search(text)))
        about = f", about {listed(list(models))}" if models else ""
        shown.append(f"{first} ({len(rest)} more like this are in .{attribute}{about}.)")
    return shown
