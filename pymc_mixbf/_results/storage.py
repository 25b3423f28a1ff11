"""The saved form of a comparison, as docs/file-format.md sets it out."""

import hashlib
import io
import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import h5py
import xarray as xr

from pymc_mixbf._compat import make_trace, trace_groups
from pymc_mixbf._hypermodel.trace import about_group, about_of, settled_group
from pymc_mixbf._records import Evidence, FloatArray, Groups, Outcome
from pymc_mixbf._results.atomic import write_whole
from pymc_mixbf._results.netcdf import read_groups, to_bytes

T = TypeVar("T")
FORMAT, TERMS_FORMAT = "pymc_mixbf.Comparison", "pymc_mixbf.TermComparison"
VERSIONS = {FORMAT: 2, TERMS_FORMAT: 1}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_CHECKSUM_MARK = b"\npymc_mixbf sha256 "


class Stored(NamedTuple):
    outcome: Outcome
    prior: FloatArray
    origin: str = ""  # in a study's folder, a digest of all that the result was computed from


def write_file(path: Path, kind: str, attrs: Mapping[str, str], groups: Groups) -> None:
    content = to_bytes({"format": kind, "format_version": VERSIONS[kind], **attrs}, groups)
    write_whole(path, content + _checksum(content))


def write(path: Path, stored: Stored) -> None:
    outcome, prior, origin = stored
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
        **nested("trace", trace_groups(outcome.trace)),
    }
    for i, name in enumerate(evidence.names):
        if name in outcome.posteriors:
            groups |= nested(f"models/{i}", outcome.posteriors[name]())
    attrs = {
        "names": json.dumps(evidence.names),
        "warnings": json.dumps(outcome.warnings),
        "notes": json.dumps(outcome.notes),
        **({"origin": origin} if origin else {}),
    }
    write_file(path, FORMAT, attrs, groups)


def read_file(path: Path, readers: Mapping[str, Callable[[Mapping[str, str], Groups], T]]) -> T:
    """What the reader for the file's format makes of its attributes and groups."""
    foreign = ValueError(f"{path} is not a saved comparison. Only a result's save writes those.")
    length = len(_checksum(b""))
    with path.open("rb") as file:
        signature = file.read(len(_HDF5))
        file.seek(max(path.stat().st_size - length, 0))
        ending = file.read()
        checked = ending.startswith(_CHECKSUM_MARK)
        if signature != _HDF5 and not checked:
            raise _damaged(path, "it is empty") if _HDF5.startswith(signature) else foreign
        file.seek(0)
        content = file.read()
    # Before HDF5 sees the file, since damage can make it hang or crash.
    if checked and _checksum(content[:-length]) != ending:
        raise _damaged(path, "its checksum is wrong")
    try:
        with h5py.File(io.BytesIO(content)) as root:
            attrs = dict(root.attrs)
        ours = (kind := str(attrs.get("format"))) in readers
        version = int(attrs["format_version"].item()) if ours else 0
        if ours and ((kind, version) == (FORMAT, 1) or (version == VERSIONS[kind] and checked)):
            return readers[kind](attrs, read_groups(content))
    except MemoryError:
        raise
    except Exception as error:  # HDF5 and xarray report damage in many ways
        raise _damaged(path, f"{type(error).__name__}: {error}") from error
    if not ours:
        raise foreign
    if version <= VERSIONS[kind]:
        raise _damaged(path, "its checksum is missing, as when another program has changed it")
    raise ValueError(
        f"{path} has format version {version}, which is newer than the {VERSIONS[kind]} that "
        "this pymc_mixbf reads. Upgrade pymc_mixbf."
    )


def _checksum(content: bytes) -> bytes:
    """The line that ends a file. HDF5 knows where its own bytes end, and ignores it."""
    return _CHECKSUM_MARK + hashlib.sha256(content).hexdigest().encode() + b"\n"


def stored_of(attrs: Mapping[str, str], groups: Groups) -> Stored:
    names = tuple(json.loads(attrs["names"]))
    stored = groups["evidence"]
    evidence = Evidence(
        names,
        stored["log_marginal"].to_numpy().reshape(len(names)),
        stored["covariance"].to_numpy().reshape(len(names), len(names)),
        bool(stored["absolute"]),
    )
    posteriors = {name: under(f"models/{i}", groups) for i, name in enumerate(names)}
    outcome = Outcome(
        evidence,
        make_trace(under("trace", groups)),
        groups["diagnostics"],
        tuple(json.loads(attrs["warnings"])),
        tuple(json.loads(attrs["notes"])),
        {name: posterior.copy for name, posterior in posteriors.items() if posterior},
    )
    if not hasattr(outcome.trace, "models"):  # saved before a trace said what its models are
        outcome = settled(outcome)
    return Stored(outcome, stored["model_prior"].to_numpy(), attrs.get("origin", ""))


def settled(outcome: Outcome, without: str = "") -> Outcome:
    """With the evidence itself in the trace, which can then do `without` a group."""
    groups = {name: group for name, group in trace_groups(outcome.trace).items() if name != without}
    models = settled_group(outcome.evidence, outcome.diagnostics, outcome.warnings, outcome.notes)
    return replace(
        outcome, trace=make_trace(groups | {"models": about_group(models, about_of(groups))})
    )


def nested(parent: str, groups: Groups) -> Groups:
    return {f"{parent}/{name}": group for name, group in groups.items()}


def under(parent: str, groups: Groups) -> Groups:
    prefix = f"{parent}/"
    return {key.removeprefix(prefix): g for key, g in groups.items() if key.startswith(prefix)}


def _damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({cause}). Copy or save it again.")
