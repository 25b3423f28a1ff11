"""The files in which a design keeps its simulations, as docs/file-format.md sets them out."""

import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pymc_mixbf._records import Estimate
from pymc_mixbf._results.atomic import write_whole
from pymc_mixbf._study.design import Look, Simulations
from pymc_mixbf._study.folder import Folder
from pymc_mixbf._study.manifest import checksum


class SimulationFiles:
    """A different study is refused, as by any `Folder`."""

    def __init__(self, folder: Folder, seed: int, models: Any, options: Mapping[str, Any]) -> None:
        folder.resume(
            seed, models, {k: v for k, v in options.items() if k != "cores"}, {"design": 1}
        )
        self._folder = folder

    def read(self) -> Simulations:
        found: Simulations = {}
        doubts = []
        for file in sorted(self._folder.path.glob("[0-9]" * 6 + ".*.json")):
            doubts.append(f"{file.name} is damaged, or was computed from other models")
            with suppress(ValueError, KeyError, TypeError):
                kept = json.loads(file.read_bytes())
                if self._folder.doubt:
                    doubts[-1] = self._folder.doubt
                elif kept["checksum"] == checksum([self._folder.origin(0), kept["simulations"]]):
                    found |= {
                        (tuple(sizes), k): list(map(_look, looks))
                        for sizes, k, looks in kept["simulations"]
                    }
                    doubts.pop()
        if doubts:
            message = (
                f"Some simulations in {self._folder.path} will be computed again: {doubts[0]}."
            )
            warnings.warn(message, stacklevel=3)
        return found

    def write(self, simulations: Simulations) -> None:
        """Those that failed are not kept, so a new call tries them again."""
        rows = [
            [
                sizes,
                k,
                [
                    [[[e.value, e.error] for e in look.estimates], bool(look.is_flagged)]
                    for look in looks
                ],
            ]
            for (sizes, k), looks in simulations.items()
            if not any(look.error for look in looks)
        ]
        if rows:
            text = json.dumps(
                {"simulations": rows, "checksum": checksum([self._folder.origin(0), rows])}
            )
            file = self._folder.path / f"{rows[0][1]:06d}.{checksum(rows[0][0])[:8]}.json"
            self._folder.keep(0, lambda: write_whole(file, text.encode()))


def _look(kept: Any) -> Look:
    estimates, is_flagged = kept
    return Look(tuple(Estimate(*pair) for pair in estimates), is_flagged)
