"""The tables of a comparison."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._compat import trace_groups
from pymc_mixbf._hypermodel.trace import about_of
from pymc_mixbf._messages import is_minor
from pymc_mixbf._records import BoolArray, Evidence, FloatArray, Outcome
from pymc_mixbf._results import contrasts, reporting
from pymc_mixbf._results.contrasts import Figure
from pymc_mixbf._results.display import Report, Table
from pymc_mixbf._results.factor_text import FactorText
from pymc_mixbf._results.rounding import (
    LEAST_ERROR,
    UNKNOWN,
    error_text,
    exp_text,
    log_text,
    probability_text,
)
from pymc_mixbf._results.verdict import most_probable, verdict

Cell = tuple[Any, str]  # what a table holds, and what it shows
Rows = Mapping[str, Mapping[str, Cell]]
MCSE_LEGEND = (
    "mcse is the standard error of {} from Monte Carlo alone: it does not cover other priors or "
    "other data."
)


def overview(outcome: Outcome, prior: FloatArray) -> Report:
    """What printing a comparison shows: the finding, the main columns, and notes to act on."""
    evidence = outcome.evidence
    cells = frame_of(_summary_rows(outcome, prior), shown=True)
    if len(evidence.names) == 1:
        cells = cells[["log_marginal", "log_marginal_mcse"]].set_axis(
            ["log_marginal", "mcse"], axis=1
        )
        legend = MCSE_LEGEND.format("log_marginal")
    else:
        cells = cells[
            ["log_marginal"] * evidence.absolute + ["log_bf", "mcse", "bf", "probability"]
        ]
        legend = f"Bayes factors are against the best model. {_prior_legend(evidence, prior)} "
        legend += MCSE_LEGEND.format("log_bf")
    notes = [note for note in outcome.notes if not is_minor(note)]
    headline, gloss = verdict(evidence, reliable=not outcome.warnings)
    gloss = f"{gloss} {most_probable(evidence, prior)}".strip()
    return Report(cells, headline, gloss, legend, outcome.warnings, notes)


def summary(outcome: Outcome, prior: FloatArray, against: int | None = None) -> Table:
    legend = (
        "" if against is None else f"Bayes factors are over {outcome.evidence.names[against]!r}."
    )
    return table(_summary_rows(outcome, prior, against), outcome.warnings, legend)


def report(outcome: Outcome, prior: FloatArray, form: str, against: int | None) -> str:
    evidence = outcome.evidence
    cells = frame_of(_summary_rows(outcome, prior, against), shown=True)
    conclusion = [*verdict(evidence, not outcome.warnings, against), most_probable(evidence, prior)]
    cells["prior"] = [f"{prior[evidence.names.index(name)]:.4g}" for name in cells.index]
    base = evidence.names[contrasts.ranking(evidence)[0] if against is None else against]
    caption = f"Bayes factors (BF) are over {base!r}. Prior and posterior are probabilities. "
    caption += "ML is the marginal likelihood. " * evidence.absolute + _omission_legend(evidence)
    columns = ["log_marginal"] * evidence.absolute + [
        "log_bf",
        "mcse",
        "bf",
        "prior",
        "probability",
    ]
    odds = "equal" if np.ptp(prior) == 0 else "the tabled"
    design = f"{len(cells)} models were compared, with {odds} prior probabilities."
    if len(cells) == 1:
        cells = cells.assign(mcse=cells["log_marginal_mcse"])
        columns, caption, design = ["log_marginal", "mcse"], "ML is the marginal likelihood.", ""
    methods = reporting.methods(about_of(trace_groups(outcome.trace)), design)
    shown = [("model", cells[columns], caption)]
    return reporting.report(
        form, " ".join(conclusion), shown, methods, outcome.warnings, outcome.notes
    )


def _summary_rows(outcome: Outcome, prior: FloatArray, against: int | None = None) -> Rows:
    evidence = outcome.evidence
    order = contrasts.ranking(evidence)
    probability = contrasts.model_probabilities(evidence, prior)
    plain = outcome.diagnostics.get("plain_log_marginal")
    plain_log_marginal = np.full(len(order), np.nan) if plain is None else plain.to_numpy()
    rows, base = {}, order[0] if against is None else against
    for rank, i in enumerate(order):
        against_base = contrasts.log_bf(evidence, i, base)
        plain_log_bf = float(plain_log_marginal[i] - plain_log_marginal[base])
        rows[evidence.names[i]] = {
            "rank": (rank, str(rank)),
            **log_cells(contrasts.log_marginal(evidence, i), "log_marginal", "log_marginal_mcse"),
            **bf_cells(against_base),
            **probability_cells(probability[i], "probability_mcse"),
            "plain_log_bf": (
                plain_log_bf,
                UNKNOWN if np.isnan(plain_log_bf) else f"{plain_log_bf:z.2f}",
            ),
        }
    return rows


def matrix(outcome: Outcome, errors: bool) -> Table:
    evidence = outcome.evidence
    order = contrasts.ranking(evidence)

    def cell(i: int, j: int) -> Cell:
        figure = contrasts.log_bf(evidence, i, j)
        if errors:
            return figure.error, error_text(figure.error)
        return figure.value, log_text(figure, with_error=True)

    rows = {evidence.names[i]: {evidence.names[j]: cell(i, j) for j in order} for i in order}
    legend = "Monte Carlo standard error of the log Bayes factor of the row over the column."
    if not errors:
        legend = (
            "Log Bayes factor of the row over the column, ± its Monte Carlo standard error where "
            f"that reaches {LEAST_ERROR}."
        )
    return table(rows, outcome.warnings, legend)


def probabilities(outcome: Outcome, prior: FloatArray) -> Table:
    evidence = outcome.evidence
    figures = contrasts.model_probabilities(evidence, prior)
    order = contrasts.ranking(evidence, [figure.value for figure in figures])
    rows = {
        evidence.names[i]: {
            **probability_cells(figures[i], "mcse"),
            "prior": (prior[i], f"{prior[i]:.4g}"),
        }
        for i in order
    }
    return table(rows, outcome.warnings, _omission_legend(evidence))


def inclusion(outcome: Outcome, prior: FloatArray, groups: Mapping[str, BoolArray]) -> Table:
    evidence = outcome.evidence
    rows = {
        label: {
            **bf_cells(contrasts.log_inclusion_bf(evidence, prior, inside)),
            **probability_cells(
                contrasts.log_probability(evidence, prior, inside), "probability_mcse"
            ),
            "prior": (prior[inside].sum(), f"{prior[inside].sum():.4g}"),
        }
        for label, inside in groups.items()
    }
    return table(rows, outcome.warnings, _omission_legend(evidence))


def log_cells(figure: Figure, name: str, error_name: str) -> dict[str, Cell]:
    error = figure.error
    return {name: (figure.value, log_text(figure)), error_name: (error, error_text(error))}


def bf_cells(figure: Figure, suffix: str = "") -> dict[str, Cell]:
    text = exp_text(figure)  # held as text too, since a float would overflow
    logs = log_cells(figure, f"log_bf{suffix}", f"mcse{suffix}")
    return {**logs, f"bf{suffix}": (FactorText(text, figure.value), text)}


def probability_cells(figure: Figure, error_name: str) -> dict[str, Cell]:
    value = float(np.exp(figure.value))
    error = value * figure.error
    shown = error_text(LEAST_ERROR / 2 if error == 0 < figure.error else error)  # it underflowed
    return {"probability": (value, probability_text(figure)), error_name: (error, shown)}


def table(rows: Rows, warnings: Sequence[str], legend: str = "") -> Table:
    report = Report(frame_of(rows, shown=True), legend=legend, warnings=warnings)
    return Table.of(frame_of(rows, shown=False), report)


def frame_of(rows: Rows, *, shown: bool) -> pd.DataFrame:
    columns = list(next(iter(rows.values())))
    cells = [[row[column][shown] for column in columns] for row in rows.values()]
    frame = pd.DataFrame(cells, list(rows), columns)
    for i, column in enumerate(columns):
        if isinstance(cells[0][i], FactorText):  # pandas 3 has made plain text of them
            frame[column] = pd.Series([row[i] for row in cells], frame.index, dtype=object)
    return frame


def _prior_legend(evidence: Evidence, prior: FloatArray) -> str:
    which = "equal prior odds" if np.ptp(prior) == 0 else "the given model prior"
    return f"Probabilities are for {which}. {_omission_legend(evidence)}".strip()


def _omission_legend(evidence: Evidence) -> str:
    known = contrasts.estimated(evidence)
    omitted = [repr(name) for name, ok in zip(evidence.names, known, strict=True) if not ok]
    if not omitted:
        return ""
    return f"The other models' probabilities take no account of {', '.join(omitted)}."
