"""The folder in which a study keeps its finished comparisons."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from pymc_mixbf._study import version1
from pymc_mixbf._study.digest import as_path, digest, unread
from pymc_mixbf._study.files import Result, read_with_origin, write_with_origin
from pymc_mixbf._study.lock import FolderLock
from pymc_mixbf._study.manifest import FILE, Manifest, read_manifest

_CONTEXT = "a list, dict or other object that the models refer to has changed since the study began"
_UNREAD = "{} may have changed, since the value of a {} cannot be read. Pass arrays or tables"
_UNRECORDED = "{} may have changed, since the release that began the study did not record a {}"


class Folder:
    """One file for each comparison, and a manifest that keeps one study from resuming another."""

    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_dir():
            raise NotADirectoryError(f"{path} is a file, but `folder` must name a folder.")
        path.mkdir(parents=True, exist_ok=True)
        self.path, self._lock = path, FolderLock(path)
        self._running: tuple[Any, str] | None = None  # the models, and their context at the start
        self._write_failed = False
        self.doubt = ""  # any reason why all that it holds may be of another study

    def seed(self) -> int | None:
        """The seed of the study that the folder holds, if it holds one."""
        manifest = read_manifest(self.path)
        return manifest.seed if manifest else None

    def resume(
        self, seed: int, models: Any, options: Mapping[str, Any], items: Mapping[Any, Any]
    ) -> dict[int, Result]:
        """Record the study, and give its results by position. A different study is refused."""
        settings = sorted(options.items())
        old, done = read_manifest(self.path), {}
        if old is not None and (old.format_version == 1 or old.version1_items):
            self._version1 = version1.digests(models, settings, items)
        labelled = [(label, as_path(data)) for label, data in items.items()]
        context = digest(models, context=True)
        digests = [digest(item, context=True) for item in labelled]
        new = self._manifest = Manifest(seed, digest(models), context, digest(settings), digests)
        has_results = any(self.path.glob("[0-9]" * 6 + ".*"))
        if old is None and has_results:
            raise ValueError(f"The folder {self.path} has results but no {FILE}. Name a new one.")
        if old is not None and (has_results or not self._lock.alone):
            if old.format_version == 1:
                doubt = self._join_version1(old)
            else:
                doubt = self._join(old, new, list(items))
            done, self.doubt = self._results(items, doubt), doubt
            if doubt:
                self._manifest = replace(self._manifest, version1_items=[])
        if len(done) < len(items):  # a finished study can be read from a full or read-only disk
            if self._manifest != old:
                self._manifest.write(self.path)
            self._running = models, context
        self._lock.share()
        return done

    def origin(self, index: int) -> str:
        return self._manifest.origin(index)

    def write(self, index: int, result: Result) -> None:
        self.keep(index, lambda: write_with_origin(self._file(index), result, self.origin(index)))

    def keep(self, index: int, write: Callable[[], None]) -> None:
        """A result that cannot be written is still in memory, so the study goes on."""
        try:
            now = read_manifest(self.path)
            if now is None or now.origin(index) != self.origin(index):
                raise ValueError("Another study has taken the folder, or it was emptied")
            write()
        except (OSError, ValueError) as error:
            if not self._write_failed:
                warnings.warn(
                    f"A result could not be kept in {self.path}: {error}. The study goes on and "
                    "returns every result, but a new call must compute again those not kept.",
                    stacklevel=5,
                )
            self._write_failed = True

    def close(self) -> None:
        try:
            if self._running and digest(self._running[0], context=True) != self._running[1]:
                with suppress(OSError, ValueError):
                    if read_manifest(self.path) == self._manifest:
                        replace(self._manifest, context_drifts=True).write(self.path)
        finally:
            self._lock.close()

    def _file(self, index: int) -> Path:
        return self.path / f"{index:06d}.nc"

    def _join(self, old: Manifest, new: Manifest, labels: list[Any]) -> str:
        """Take up the study that `old` records. Returns any reason to doubt all of its results."""
        self._check_same(old, new)
        for i, (now, before) in enumerate(zip(new.items, old.items, strict=False)):
            if now != before and (self._file(i).exists() or not self._lock.alone):
                self._refuse(f"other data for {labels[i]!r}")
        changed = new.context != old.context
        unsure = any(map(unread, [new.models, *new.items])) or (changed and not old.context_drifts)
        if unsure and not self._lock.alone:
            self._refuse("models or data that cannot be shown to be these")
        self._manifest = replace(old, items=new.items + old.items[len(labels) :])
        if changed and old.context_drifts:  # the models change it themselves, so it may be a log
            message = f"In {self.path}, {_CONTEXT}. If it changes the models, name a new folder."
            warnings.warn(message, stacklevel=5)
        elif changed:
            self._manifest = replace(self._manifest, context=new.context)
            return _CONTEXT
        missed = unread(new.models) or unread(new.options)
        return missed and _UNREAD.format("the models or their data", missed)

    def _join_version1(self, old: Manifest) -> str:
        models, context, options, _ = self._version1
        self._check_same(old, replace(self._manifest, models=models.text, options=options.text))
        self._manifest = replace(self._manifest, version1_items=old.items)
        if context.text != old.context:
            return _CONTEXT
        return models.missed and _UNRECORDED.format("the models or their data", models.missed)

    def _results(self, items: Mapping[Any, Any], doubt_of_all: str) -> dict[int, Result]:
        done, doubts = {}, []
        for i, (label, data) in enumerate(items.items()):
            try:
                result, origin = read_with_origin(self._file(i))
            except FileNotFoundError:
                continue
            except ValueError:
                doubts.append(f"{self._file(i).name} is damaged")
                continue
            if doubt := self._doubt(i, label, data, origin, doubt_of_all):
                doubts.append(doubt)
            else:
                done[i] = result
        if doubts:
            warnings.warn(
                f"{len(doubts)} result(s) in {self.path} will be computed again: {doubts[0]}.",
                stacklevel=5,
            )
        return done

    def _doubt(self, index: int, label: Any, data: Any, origin: str, of_all: str) -> str:
        """Why a file with this origin may not be the result for these data, or ""."""
        manifest, subject = self._manifest, f"the data for {label!r}"
        if not origin and index < len(manifest.version1_items):
            found, missed = self._version1.items[index]
            if found != manifest.version1_items[index]:
                self._refuse(f"other data for {label!r}")
            missed = missed or "file" * (as_path(data) is not data)
            return of_all or (missed and _UNRECORDED.format(subject, missed))
        if missed := unread(manifest.items[index]):
            return _UNREAD.format(subject, missed)
        foreign = f"{self._file(index).name} was computed from other models or data"
        return of_all or foreign * (origin != manifest.origin(index))

    def _check_same(self, old: Manifest, new: Manifest) -> None:
        causes = {
            "seed": "another random_seed",
            "models": "other models",
            "options": "other options",
        }
        for key, cause in causes.items():
            if getattr(new, key) != getattr(old, key):
                self._refuse(cause)

    def _refuse(self, cause: str) -> NoReturn:
        advice = ", or delete that one" if self._lock.alone else ", since that study is running"
        raise ValueError(
            f"The folder {self.path} holds a different study, with {cause}. Name a new "
            f"folder{advice}."
        )
