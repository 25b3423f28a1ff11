"""A study's results, of either kind, in its folder."""

from collections.abc import Mapping
from pathlib import Path

from pymc_mixbf._load import READERS
from pymc_mixbf._records import Groups
from pymc_mixbf._results import storage
from pymc_mixbf._results.comparison import Comparison
from pymc_mixbf._terms import storage as terms_storage
from pymc_mixbf._terms.result import TermComparison

Result = Comparison | TermComparison


def read_with_origin(path: Path) -> tuple[Result, str]:
    def read(attrs: Mapping[str, str], groups: Groups) -> tuple[Result, str]:
        return READERS[str(attrs["format"])](attrs, groups), attrs.get("origin", "")

    return storage.read_file(path, dict.fromkeys(READERS, read))


def write_with_origin(path: Path, result: Result, origin: str) -> None:
    if isinstance(result, TermComparison):
        terms_storage.write(path, result._findings, result._extras, origin)
    else:
        storage.write(
            path, storage.Stored(result._detached(posteriors=True), result._prior, origin)
        )
