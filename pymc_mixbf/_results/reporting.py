"""Text for a paper: the conclusion, a rounded table, and the methods with every prior."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pymc_mixbf._messages import condensed, is_minor
from pymc_mixbf._results.markup import markup_of

HEADINGS = {
    "log_marginal": "log ML",
    "log_bf": "log BF",
    "mcse": "MCSE",
    "bf": "BF",
    "prior": "prior",
    "probability": "posterior",
}
_SAMPLERS = {
    "independence": "importance sampling from proposals adapted to each model",
    "chains": "Markov chains on the mixture",
}
_MOST_LISTED = 6  # models that each get a sentence
_UNSAVED = (
    "The priors, the version and the seed were not saved with this result, which is from an older "
    "pymc_mixbf or from a bare trace. Run the comparison again to have them listed."
)


def report(
    form: str,
    conclusion: str,
    tables: Sequence[tuple[str, pd.DataFrame, str]],
    methods: str,
    warnings: Sequence[str],
    notes: Sequence[str],
) -> str:
    """Each table has the heading of its first column, its cells as text, and a caption."""
    markup, blocks = markup_of(form), []
    if warnings:
        causes = " ".join(condensed(warnings, "warnings"))
        blocks.append(markup.paragraph(f"These figures may be wrong. {causes}", "Unreliable"))
    blocks.append(markup.paragraph(conclusion, "Result"))
    for first, cells, caption in tables:
        rows = [
            [str(label), *row] for label, row in zip(cells.index, cells.to_numpy(), strict=True)
        ]
        blocks += [
            markup.table([first, *map(HEADINGS.__getitem__, cells)], rows),
            markup.paragraph(caption),
        ]
    blocks.append(markup.paragraph(methods, "Methods"))
    if shown := condensed([note for note in notes if not is_minor(note)], "notes"):
        blocks.append(markup.paragraph(" ".join(shown), "Notes"))
    return "\n\n".join(blocks) + "\n"


def methods(about: Mapping[str, Any], design: str) -> str:
    """`design` says what was compared, and how probable each model was taken to be."""
    method = "O'Neill and Kypraios's mixture method (arXiv:1411.7888)"
    errors = "MCSE is the Monte Carlo standard error of a log Bayes factor, and logs are natural."
    if not about:
        opening = f"Bayes factors were computed with pymc_mixbf, by {method}."
        return f"{opening} {design} {errors} {_UNSAVED}"
    how = (
        "numerical integration"
        if about["is_exact"]
        else f"{method}, with {_SAMPLERS[about['sampler']]}"
    )
    return (
        f"Bayes factors were computed with pymc_mixbf {about['version']} and PyMC {about['pymc']}, "
        f"by {how} (random seed {about['seed']}). {design} {errors} {_priors(about['priors'])}"
    )


def _priors(priors: Mapping[str, Sequence[str]]) -> str:
    """Each once if no two models give a variable different ones, and otherwise model by model."""
    every = list(dict.fromkeys(line for lines in priors.values() for line in lines))
    if len(priors) == 1:
        return f"The priors were: {_joined(every)}." if every else "There were no parameters."
    common = [line for line in every if all(line in lines for lines in priors.values())]
    sentences = [f"In every model, the priors were: {_joined(common)}."] if common else []
    rest = [line for line in every if line not in common]
    names = [line.partition(" ~ ")[0] for line in rest]
    if len(priors) > _MOST_LISTED and len(set(names)) == len(names):
        return " ".join(
            [*sentences, f"In the models that have these variables: {_joined(rest)}."]
            if rest
            else sentences
        )
    for name, lines in priors.items():
        if own := [line for line in lines if line not in common]:
            sentences.append(f"In {name!r}: {_joined(own)}.")
        elif not lines:
            sentences.append(f"{name!r} has no parameters.")
    return " ".join(sentences)


def _joined(lines: Sequence[str]) -> str:
    """Variables that have the same prior are named together."""
    having: dict[str, list[str]] = {}
    for line in lines:
        name, sign, prior = line.partition(" ~ ")
        having.setdefault(sign + prior, []).append(name)
    return "; ".join(
        f"{', '.join(names)}{' each' * bool(prior and names[1:])}{prior}"
        for prior, names in having.items()
    )
