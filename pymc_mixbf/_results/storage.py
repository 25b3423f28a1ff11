"""The saved form of a comparison, as docs/file-format.md sets it out."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import h5py
import xarray as xr

from pymc_mixbf._compat import make_trace, trace_groups
from pymc_mixbf._hypermodel.trace import settled_group
from pymc_mixbf._records import Evidence, FloatArray, Groups, Outcome
from pymc_mixbf._results.netcdf import read_groups, write_groups

FORMAT = "pymc_mixbf.Comparison"
VERSION = 1


def write(path: Path, outcome: Outcome, prior: FloatArray) -> None:
    evidence = outcome.evidence
    groups = {
        "evidence": xr.Dataset(
            {
                "log_marginal": ("model", evidence.log_marginal),
                "covariance": (("model", "other_model"), evidence.covariance),
                "model_prior": ("model", prior),
                "absolute": bool(evidence.absolute),
            }
        ),
        "diagnostics": outcome.diagnostics,
        **_nested("trace", trace_groups(outcome.trace)),
    }
    for i, name in enumerate(evidence.names):
        if name in outcome.posteriors:
            groups |= _nested(f"models/{i}", outcome.posteriors[name]())
    attrs = {
        "format": FORMAT,
        "format_version": VERSION,
        "names": json.dumps(evidence.names),
        "warnings": json.dumps(outcome.warnings),
        "notes": json.dumps(outcome.notes),
    }
    write_groups(path, attrs, groups)


def read(path: Path) -> tuple[Outcome, FloatArray]:
    """The outcome and its model prior."""
    with path.open("rb") as file:
        signature = file.read(8)
    foreign = ValueError(f"{path} is not a saved comparison. Only Comparison.save writes those.")
    if signature != b"\x89HDF\r\n\x1a\n":
        raise foreign if signature else _damaged(path, "it is empty")
    try:
        with h5py.File(path) as file:
            attrs = dict(file.attrs)
        ours = str(attrs.get("format")) == FORMAT
        version = int(attrs["format_version"].item()) if ours else 0
        if ours and version <= VERSION:
            return _outcome(attrs, read_groups(path))
    except MemoryError:
        raise
    except Exception as error:  # HDF5 and xarray report damage in many ways
        raise _damaged(path, f"{type(error).__name__}: {error}") from error
    if not ours:
        raise foreign
    raise ValueError(
        f"{path} has format version {version}, which is newer than the {VERSION} that this "
        "pymc_mixbf reads. Upgrade pymc_mixbf."
    )


def _outcome(attrs: Mapping[str, str], groups: Groups) -> tuple[Outcome, FloatArray]:
    names = tuple(json.loads(attrs["names"]))
    stored = groups["evidence"]
    evidence = Evidence(
        names,
        stored["log_marginal"].to_numpy().reshape(len(names)),
        stored["covariance"].to_numpy().reshape(len(names), len(names)),
        bool(stored["absolute"]),
    )
    posteriors = {name: _under(f"models/{i}", groups) for i, name in enumerate(names)}
    outcome = Outcome(
        evidence,
        make_trace(_under("trace", groups)),
        groups["diagnostics"],
        tuple(json.loads(attrs["warnings"])),
        tuple(json.loads(attrs["notes"])),
        {name: posterior.copy for name, posterior in posteriors.items() if posterior},
    )
    if not hasattr(outcome.trace, "models"):  # saved before a trace said what its models are
        outcome = settled(outcome)
    return outcome, stored["model_prior"].to_numpy()


def settled(outcome: Outcome, without: str = "") -> Outcome:
    """With the evidence itself in the trace, which can then do `without` a group."""
    groups = {name: group for name, group in trace_groups(outcome.trace).items() if name != without}
    models = settled_group(outcome.evidence, outcome.diagnostics, outcome.warnings, outcome.notes)
    return replace(outcome, trace=make_trace(groups | {"models": models}))


def _nested(parent: str, groups: Groups) -> Groups:
    return {f"{parent}/{name}": group for name, group in groups.items()}


def _under(parent: str, groups: Groups) -> Groups:
    prefix = f"{parent}/"
    return {key.removeprefix(prefix): g for key, g in groups.items() if key.startswith(prefix)}


def _damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({cause}). Copy or save it again.")
