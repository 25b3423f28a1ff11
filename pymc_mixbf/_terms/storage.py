"""The saved form of a comparison of terms, as docs/file-format.md sets it out."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from pymc_mixbf._records import Estimate, Groups
from pymc_mixbf._results.storage import TERMS_FORMAT, nested, under, write_file
from pymc_mixbf._terms.findings import Extras, Findings
from pymc_mixbf._terms.prior import PriorTotals
from pymc_mixbf._terms.space import Space
from pymc_mixbf._terms.tally import Listed, Sampled, Tally

_SETTINGS = ("prior_description", "size", "absolute", "shape", "seed", "is_sampled", "about")


def tally_groups(tally: Tally) -> Groups:
    listed, sampled = tally.listed, tally.sampled
    return {
        "listed": xr.Dataset(
            {
                "included": (("model", "term"), listed.models),
                "log_prior": ("model", listed.log_prior),
                "log_marginal": ("model", listed.log_marginal),
                "mcse": ("model", listed.error),
            }
        ),
        "sampled": xr.Dataset(
            {
                "included": (("sample", "term"), sampled.models),
                "log_mass": ("sample", sampled.log_mass),
                "replicate": ("sample", sampled.replicate),
            }
        ),
    }


def write(path: Path, findings: Findings, extras: Extras, origin: str = "") -> None:
    space, prior = findings.space, findings.prior
    about = {
        "needs": (("term", "other_term"), space.needs),
        "log_prior_total": prior.log_total,
        "log_prior_sides": (("matched", "side", "term"), prior.log_sides),
        "prior_mcse": (("matched", "term"), prior.error),
    }
    groups = {"space": xr.Dataset(about), **tally_groups(findings.tally)}
    groups |= nested("averaged", extras.averaged)
    for i, posterior in enumerate(extras.posteriors.values()):
        groups |= nested(f"models/{i}", posterior)
    attrs = {
        "terms": space.terms,
        "kept": space.kept,
        "warnings": findings.warnings,
        "notes": findings.notes,
        "settings": {name: getattr(findings, name) for name in _SETTINGS},
        "estimates": [(terms, e.value, e.error) for terms, e in extras.estimates.items()],
        "posteriors": list(extras.posteriors),
    }
    texts = {name: json.dumps(x, default=int) for name, x in attrs.items()}
    write_file(path, TERMS_FORMAT, texts | ({"origin": origin} if origin else {}), groups)


def findings_of(attrs: Mapping[str, str], groups: Groups) -> tuple[Findings, Extras]:
    def text(name: str) -> tuple:
        return tuple(json.loads(attrs[name]))

    def arrays(group: str, *names: str) -> list[np.ndarray]:
        return [groups[group][name].to_numpy() for name in names]

    needs, total, *sides = arrays(
        "space", "needs", "log_prior_total", "log_prior_sides", "prior_mcse"
    )
    tally = Tally(
        Listed(*arrays("listed", "included", "log_prior", "log_marginal", "mcse")),
        Sampled(*arrays("sampled", "included", "log_mass", "replicate")),
    )
    settings = json.loads(attrs["settings"])
    findings = Findings(
        Space(text("terms"), needs, text("kept")),
        tally,
        PriorTotals(float(total), *sides),
        **settings | {"shape": tuple(settings["shape"])},
        warnings=text("warnings"),
        notes=text("notes"),
    )
    return findings, Extras(
        {tuple(terms): Estimate(value, error) for terms, value, error in text("estimates")},
        {tuple(terms): under(f"models/{i}", groups) for i, terms in enumerate(text("posteriors"))},
        under("averaged", groups),
    )
