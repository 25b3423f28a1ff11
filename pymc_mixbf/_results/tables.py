"""The tables of a comparison."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._records import BoolArray, Evidence, FloatArray, Outcome
from pymc_mixbf._results import contrasts
from pymc_mixbf._results.contrasts import Figure
from pymc_mixbf._results.display import Report, Table
from pymc_mixbf._results.rounding import (
    UNKNOWN,
    bf_text,
    error_text,
    exp_text,
    log_text,
    probability_text,
)

Cell = tuple[Any, str]  # what a table holds, and what it shows


def overview(outcome: Outcome, prior: FloatArray) -> Report:
    """What printing a comparison shows: the summary, with each error beside its estimate."""
    evidence = outcome.evidence
    order = contrasts.ranking(evidence)
    probability = contrasts.model_probabilities(evidence, prior)
    rows = {}
    for i in order:
        against_best = contrasts.log_bf(evidence, i, order[0])
        rows[evidence.names[i]] = {
            "log_marginal": log_text(contrasts.log_marginal(evidence, i), with_error=True),
            "log_bf": log_text(against_best, with_error=True),
            "bf": bf_text(against_best),
            "probability": probability_text(probability[i]),
        }
    cells = pd.DataFrame.from_dict(rows, orient="index")
    legend = "Bayes factors are against the best model; ± is one Monte Carlo standard error. "
    legend += _prior_legend(evidence, prior)
    if not evidence.absolute:
        cells = cells.drop(columns="log_marginal")
    return Report(cells, headline(evidence), legend, outcome.warnings, outcome.notes)


def headline(evidence: Evidence) -> str:
    """The Bayes factor between the two best models, in a sentence."""
    first, second = contrasts.ranking(evidence)[:2]
    figure = contrasts.log_bf(evidence, first, second)
    if np.isnan(figure.value):
        return "No Bayes factor could be estimated."
    names, number = evidence.names, exp_text(figure, with_error=True)
    relation = number if figure.bound else f"= {number}"
    return f"Bayes factor of {names[first]!r} over {names[second]!r}: B {relation}"


def summary(outcome: Outcome, prior: FloatArray) -> Table:
    evidence = outcome.evidence
    order = contrasts.ranking(evidence)
    probability = contrasts.model_probabilities(evidence, prior)
    plain = outcome.diagnostics.get("plain_log_marginal")
    plain_log_marginal = np.full(len(order), np.nan) if plain is None else plain.to_numpy()
    rows = {}
    for rank, i in enumerate(order):
        against_best = contrasts.log_bf(evidence, i, order[0])
        plain_log_bf = float(plain_log_marginal[i] - plain_log_marginal[order[0]])
        rows[evidence.names[i]] = {
            "rank": (rank, str(rank)),
            **_log_cells(contrasts.log_marginal(evidence, i), "log_marginal", "log_marginal_mcse"),
            **_bf_cells(against_best),
            **_probability_cells(probability[i], "probability_mcse"),
            "plain_log_bf": (
                plain_log_bf,
                UNKNOWN if np.isnan(plain_log_bf) else f"{plain_log_bf:z.2f}",
            ),
        }
    return _table(rows, outcome)


def matrix(outcome: Outcome, errors: bool) -> Table:
    evidence = outcome.evidence
    order = contrasts.ranking(evidence)

    def cell(i: int, j: int) -> Cell:
        figure = contrasts.log_bf(evidence, i, j)
        if errors:
            return figure.error, error_text(figure.error)
        return figure.value, log_text(figure, with_error=True)

    rows = {evidence.names[i]: {evidence.names[j]: cell(i, j) for j in order} for i in order}
    what = "Standard error of the log" if errors else "Log"
    return _table(rows, outcome, f"{what} Bayes factor of the row over the column.")


def probabilities(outcome: Outcome, prior: FloatArray) -> Table:
    evidence = outcome.evidence
    figures = contrasts.model_probabilities(evidence, prior)
    order = np.lexsort((-np.array([f.value for f in figures]), ~contrasts.estimated(evidence)))
    rows = {
        evidence.names[i]: {
            **_probability_cells(figures[i], "mcse"),
            "prior": (prior[i], f"{prior[i]:.4g}"),
        }
        for i in order
    }
    return _table(rows, outcome, _omission_legend(evidence))


def inclusion(outcome: Outcome, prior: FloatArray, groups: Mapping[str, BoolArray]) -> Table:
    evidence = outcome.evidence
    rows = {
        label: {
            **_bf_cells(contrasts.log_inclusion_bf(evidence, prior, inside)),
            **_probability_cells(
                contrasts.log_probability(evidence, prior, inside), "probability_mcse"
            ),
            "prior": (prior[inside].sum(), f"{prior[inside].sum():.4g}"),
        }
        for label, inside in groups.items()
    }
    return _table(rows, outcome, _omission_legend(evidence))


def _log_cells(figure: Figure, name: str, error_name: str) -> dict[str, Cell]:
    error = figure.error
    return {name: (figure.value, log_text(figure)), error_name: (error, error_text(error))}


def _bf_cells(figure: Figure) -> dict[str, Cell]:
    text = bf_text(figure)  # held as text too, since a float would overflow
    return {**_log_cells(figure, "log_bf", "mcse"), "bf": (text, text)}


def _probability_cells(figure: Figure, error_name: str) -> dict[str, Cell]:
    value = float(np.exp(figure.value))
    error = value * figure.error
    shown = error_text(error)
    if error == 0 and figure.error > 0:  # too small for a float
        shown = exp_text(Figure(figure.value + np.log(figure.error)))
    return {"probability": (value, probability_text(figure)), error_name: (error, shown)}


def _table(rows: Mapping[str, Mapping[str, Cell]], outcome: Outcome, legend: str = "") -> Table:
    columns: Sequence[str] = list(next(iter(rows.values())))
    numbers, text = (
        pd.DataFrame(
            [[row[c][part] for c in columns] for row in rows.values()], list(rows), columns
        )
        for part in (0, 1)
    )
    return Table.of(numbers, Report(text, legend=legend, warnings=outcome.warnings))


def _prior_legend(evidence: Evidence, prior: FloatArray) -> str:
    which = "equal prior odds" if np.ptp(prior) == 0 else "the given model prior"
    return f"Probabilities are posterior, for {which}. {_omission_legend(evidence)}".strip()


def _omission_legend(evidence: Evidence) -> str:
    known = contrasts.estimated(evidence)
    omitted = [repr(name) for name, ok in zip(evidence.names, known, strict=True) if not ok]
    if not omitted:
        return ""
    return f"The other models' probabilities take no account of {', '.join(omitted)}."
