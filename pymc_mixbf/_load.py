"""Open a saved result of any kind."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pymc_mixbf._records import Groups
from pymc_mixbf._results import Comparison, storage
from pymc_mixbf._terms.result import TermComparison
from pymc_mixbf._terms.storage import findings_of


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that its `save` wrote. It needs no model and runs no stored code."""
    return storage.read_file(Path(path).expanduser(), READERS)


def _comparison(attrs: Mapping[str, str], groups: Groups) -> Comparison:
    stored = storage.stored_of(attrs, groups)
    return Comparison(stored.outcome, stored.prior)


def _terms(attrs: Mapping[str, str], groups: Groups) -> TermComparison:
    return TermComparison(*findings_of(attrs, groups))


READERS: dict[str, Any] = {storage.FORMAT: _comparison, storage.TERMS_FORMAT: _terms}
