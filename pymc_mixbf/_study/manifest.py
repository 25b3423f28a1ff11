"""The file that says which study a folder holds, as docs/file-format.md sets it out."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from pymc_mixbf._results.atomic import write_whole

FILE = "study.json"
_FORMAT = "pymc_mixbf.Study"
_VERSION = 2


@dataclass(frozen=True)
class Manifest:
    """The seed, and digests of all else that the results depend on."""

    seed: int
    models: str
    context: str  # the models, with the lists, dicts and other objects that they refer to
    options: str
    items: list[str]
    context_drifts: bool = False  # running the models changes their context, as a log does
    version1_items: list[str] = field(default_factory=list)  # for results that have no origin
    format_version: int = _VERSION

    def origin(self, index: int) -> str:
        """What the result at a position records, so that no other can pass for it."""
        item = self.items[index : index + 1]
        return checksum([self.seed, self.models, self.context, self.options, index, item])

    def write(self, folder: Path) -> None:
        fields = {"format": _FORMAT, **asdict(self)}
        text = json.dumps(fields | {"checksum": checksum(fields)}, indent=1)
        write_whole(folder / FILE, text.encode())


def read_manifest(folder: Path) -> Manifest | None:
    file = folder / FILE
    try:
        fields = json.loads(file.read_bytes())
        version = fields["format_version"] if fields["format"] == _FORMAT else 0
        if version == 1 or (version == _VERSION and fields.pop("checksum") == checksum(fields)):
            del fields["format"]
            return Manifest(**fields)
        newer = version > _VERSION
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        newer = False
    if newer:
        raise ValueError(f"{file} has a newer format than this pymc_mixbf reads. Upgrade it.")
    raise ValueError(f"{file} is damaged, or is not a study's manifest. Name a new folder.")


def checksum(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
