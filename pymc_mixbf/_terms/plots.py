"""Pictures of a comparison of terms."""

from typing import Any

import numpy as np

from pymc_mixbf._results import plots
from pymc_mixbf._results.contrasts import Figure
from pymc_mixbf._results.grades import PLAIN
from pymc_mixbf._results.plots import subplots, wrapped
from pymc_mixbf._results.rounding import probability_text
from pymc_mixbf._terms.findings import Findings


def plot_inclusion(findings: Findings, matched: bool, ax: Any) -> Any:
    rows = sorted(findings.inclusion(matched), key=lambda row: -np.nan_to_num(row.log_bf.value))
    return plots.plot_factors(
        [row.term for row in rows],
        [row.log_bf for row in rows],
        f"log inclusion Bayes factor{', over matched models' * matched}",
        ("against the term", "for the term"),
        findings.warnings,
        ax,
    )


def plot_models(findings: Findings, top: int, ax: Any) -> Any:
    tally, terms = findings.tally, findings.space.terms
    order, labels = tally.ranking[:top], [wrapped(term) for term in terms]
    if ax is None:
        size = 1.6 + 0.5 * max(len(order), 6) + plots.label_width(labels)
        ax = subplots(figsize=(size, 1.7 + plots.rows_height(labels)))
    columns, rows = tally.listed.models[order].nonzero()
    ax.bar(columns, 0.84, 0.84, rows - 0.42, color="C0")
    ax.set_xticks(range(len(order)), [str(rank + 1) for rank in range(len(order))])
    ax.set_xlim(-0.6, len(order) - 0.4)
    ax.set_xlabel("the most probable models, in order (a square: the model has the term)")
    plots.name_rows(ax, labels)
    log_total, errors = tally.probability_errors()
    # Two figures are all that there is room for.
    chances = [Figure(tally.log_mass[i] - log_total, max(errors[i], 0.03)) for i in order]
    above = ax.secondary_xaxis("top")
    above.set_xticks(range(len(order)), map(probability_text, chances), size="small", **PLAIN)
    above.tick_params(length=0)
    above.set_xlabel("posterior probability")
    plots.flag(ax, findings.warnings)
    return ax
