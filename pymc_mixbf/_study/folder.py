"""The folder in which a study keeps its finished comparisons."""

import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pymc_mixbf._results import Comparison, load
from pymc_mixbf._results.atomic import replacing
from pymc_mixbf._study.digest import digest

_FORMAT = "pymc_mixbf.Study"
_VERSION = 1
_MANIFEST = "study.json"


class Folder:
    """One file for each comparison, and a manifest that keeps one study from resuming another."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._manifest = _read_manifest(path)

    @property
    def seed(self) -> int | None:
        """The seed of the study that the folder holds, if it holds one."""
        return self._manifest.get("seed")

    def claim(
        self, seed: int, models: Any, options: Mapping[str, Any], items: Mapping[Any, Any]
    ) -> None:
        """Record the study, unless the folder has results of a different one."""
        old = self._manifest
        new: dict[str, Any] = {
            "format": _FORMAT,
            "format_version": _VERSION,
            "seed": seed,
            "models": digest(models),
            "context": digest(models, containers=True),
            "options": digest(sorted(options.items())),
            "items": [digest(item) for item in items.items()],
        }
        if any(self._file(i).exists() for i in range(len(old.get("items", ())))):
            self._check_same(new, list(items))
            new["items"] += old["items"][len(items) :]
            new["context"] = old["context"]
        self._path.mkdir(parents=True, exist_ok=True)
        with replacing(self._path / _MANIFEST) as temporary:
            temporary.write_text(json.dumps(new, indent=1))

    def read(self, index: int) -> Comparison | None:
        """A finished comparison. One whose file is damaged counts as not done."""
        try:
            return load(self._file(index))
        except (FileNotFoundError, ValueError):
            return None

    def write(self, index: int, result: Comparison) -> None:
        result.save(self._file(index))

    def _file(self, index: int) -> Path:
        return self._path / f"{index:06d}.nc"

    def _check_same(self, new: Mapping[str, Any], labels: Sequence[Any]) -> None:
        old = self._manifest
        causes = {
            "seed": "another random_seed",
            "models": "other models",
            "options": "other options",
        }
        found = [cause for key, cause in causes.items() if new[key] != old[key]]
        found += [
            f"other data for {labels[i]!r}"
            for i, (now, before) in enumerate(zip(new["items"], old["items"], strict=False))
            if now != before and self._file(i).exists()
        ]
        if found:
            raise ValueError(
                f"The folder {self._path} holds a different study, with {found[0]}. Name a new "
                "folder, or delete that one."
            )
        if new["context"] != old["context"]:
            warnings.warn(
                f"A list, dict or set that the models refer to has changed since the study in "
                f"{self._path} began. If it changes the models, name a new folder.",
                stacklevel=5,
            )


def _read_manifest(path: Path) -> dict[str, Any]:
    file = path / _MANIFEST
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"{path} is a file, but `folder` must name a folder.")
    if not file.exists():
        if any(path.glob("[0-9]" * 6 + ".nc")):
            raise ValueError(f"The folder {path} has results but no {_MANIFEST}. Name a new one.")
        return {}
    try:
        manifest = json.loads(file.read_bytes())
        ours, newer = manifest["format"] == _FORMAT, manifest["format_version"] > _VERSION
    except (ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        raise ValueError(f"{file} is damaged, or is not a study's manifest. Name a new folder.")
    if newer:
        raise ValueError(f"{file} has a newer format than this pymc_mixbf reads. Upgrade it.")
    return manifest
