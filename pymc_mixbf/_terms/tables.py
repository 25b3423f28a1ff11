"""The tables of a comparison of terms, and what it found in sentences."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import expit, log_expit

from pymc_mixbf._messages import is_minor
from pymc_mixbf._records import Estimate
from pymc_mixbf._results import reporting, tables
from pymc_mixbf._results.contrasts import Figure
from pymc_mixbf._results.display import Report, Table
from pymc_mixbf._results.tables import MCSE_LEGEND, Rows
from pymc_mixbf._results.verdict import SCALE
from pymc_mixbf._terms.findings import Findings, Inclusion

DECIDED = 3  # the Bayes factor from which Lee and Wagenmakers call evidence moderate
_SHOWN_MODELS, _REPORTED_MODELS, _MOST_NAMED = 5, 10, 10
_MATCHED = (
    "Each term's figures are over its matched models: those that have all that it needs, and "
    "nothing that needs it."
)


def _inclusion_rows(rows: Sequence[Inclusion]) -> Rows:
    cells = {}
    for row in rows:
        odds, prior = row.log_odds, float(expit(row.log_prior_odds))
        chance = Figure(float(log_expit(odds.value)), odds.error * float(expit(-odds.value)))
        cells[row.term] = {
            **tables.bf_cells(row.log_bf),
            **tables.probability_cells(chance, "probability_mcse"),
            "prior": (prior, f"{prior:.4g}"),
        }
    return cells


def inclusion(findings: Findings, matched: bool) -> Table:
    rows = _inclusion_rows(findings.inclusion(matched))
    return tables.table(rows, findings.warnings, _MATCHED * matched)


def ratio(a: Estimate, b: Estimate) -> Figure:
    """The log Bayes factor between two models. They are one if their estimates are."""
    if math.isnan(a.value - b.value):
        return Figure(math.nan)
    return Figure(0.0, 0.0) if a == b else Figure(a.value - b.value, math.hypot(a.error, b.error))


def _model_rows(findings: Findings, top: int | None, against: Estimate | None) -> Rows:
    tally, rows = findings.tally, {}
    listed, order = tally.listed, tally.ranking[:top]
    log_total, errors = tally.probability_errors()
    for rank, i in enumerate(order.tolist()):
        own, prior = listed.estimate(i), math.exp(listed.log_prior[i] - findings.prior.log_total)
        marginal = Figure(own.value, own.error) if findings.absolute else Figure(math.nan)
        chance = Figure(float(listed.log_prior[i] + own.value - log_total), float(errors[i]))
        rows[findings.space.label(listed.models[i])] = {
            "rank": (rank, str(rank)),
            **tables.log_cells(marginal, "log_marginal", "log_marginal_mcse"),
            **tables.bf_cells(ratio(own, against or listed.estimate(order[0]))),
            **tables.probability_cells(chance, "probability_mcse"),
            "prior": (prior, f"{prior:.4g}"),
        }
    return rows


def summary(findings: Findings, top: int | None, against: Estimate | None) -> Table:
    return tables.table(_model_rows(findings, top, against), findings.warnings, _kept(findings))


def _kept(findings: Findings) -> str:
    kept = findings.space.kept
    return f"Every model also has {in_words(kept)}." if kept else ""


def in_words(names: Sequence[str]) -> str:
    words = list(map(repr, names))
    if len(words) > _MOST_NAMED + 1:
        words[_MOST_NAMED:] = [f"{len(words) - _MOST_NAMED} more"]
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def verdict(findings: Findings, rows: Sequence[Inclusion]) -> tuple[str, str]:
    """Which terms the data support, and then what they say of the rest."""
    level = math.log(DECIDED)
    ranked = sorted(rows, key=lambda row: -abs(np.nan_to_num(row.log_bf.value).round()))
    favoured = [row.term for row in ranked if row.log_bf.value >= level]
    opposed = [row.term for row in ranked if row.log_bf.value <= -level]
    others = [row.term for row in rows if row.term not in {*favoured, *opposed}]
    support = "seem to support" if findings.warnings else "support"
    headline = f"The data {support} {in_words(favoured) if favoured else 'none of the terms'}."
    gloss = [f"They speak against {in_words(opposed)}."] if opposed else []
    gloss += [f"They leave {in_words(others)} undecided."] if others else []
    gloss += [f"Evidence counts from a Bayes factor of {DECIDED}, which is moderate on {SCALE}."]
    return headline, " ".join(gloss)


def extent(findings: Findings) -> str:
    """How many models there are, and how they were weighed."""
    size, listed = findings.size, len(findings.tally.listed.models)
    count = "all the" if math.isnan(size) else f"{size:,.0f}" if size < 1e15 else f"{size:.3g}"
    sampled = f", of which {listed} were listed and the rest sampled" * findings.is_sampled
    return f"{count} models{sampled}"


def overview(findings: Findings) -> Report:
    """What printing shows: the terms, and then the best few models."""
    rows = findings.inclusion(matched=False)
    terms = tables.frame_of(_inclusion_rows(rows), shown=True).drop(columns="probability_mcse")
    best = tables.frame_of(_model_rows(findings, _SHOWN_MODELS, None), shown=True)
    legend = (
        f"The terms' Bayes factors are for inclusion, over {extent(findings)}. Those of the models "
        f"are against the most probable. Before the data, {findings.prior_description}. "
        f"{_kept(findings)} {MCSE_LEGEND.format('log_bf')}"
    )
    return Report(
        terms,
        *verdict(findings, rows),
        " ".join(legend.split("  ")),
        findings.warnings,
        [note for note in findings.notes if not is_minor(note)],
        further=best[["log_bf", "mcse", "bf", "probability"]],
    )


def report(findings: Findings, form: str, against: tuple[str, Estimate] | None) -> str:
    """`against` is the label of a model, and its estimate."""
    rows, columns = (
        findings.inclusion(matched=False),
        ["log_bf", "mcse", "bf", "prior", "probability"],
    )
    terms = tables.frame_of(_inclusion_rows(rows), shown=True)[columns]
    models = tables.frame_of(
        _model_rows(findings, _REPORTED_MODELS, against and against[1]), shown=True
    )
    base = against[0] if against else models.index[0]
    conclusion = [*verdict(findings, rows), f"The most probable model is {models.index[0]!r}."]
    shown = [
        (
            "term",
            terms,
            "Inclusion Bayes factors (BF): the models with each term over those without. "
            "Prior and posterior are probabilities.",
        ),
        ("model", models[columns], f"The most probable models. Bayes factors are over {base!r}."),
    ]
    design = (
        f"Every allowed subset of {len(rows)} term{'s' * (len(rows) > 1)} was compared: "
        f"{extent(findings)}. {_kept(findings)} Before the data, {findings.prior_description}. "
        "Each model has the priors of the full one, for the terms that it has."
    )
    methods = reporting.methods(findings.about, design)
    return reporting.report(
        form, " ".join(conclusion), shown, methods, findings.warnings, findings.notes
    )
