"""The columns of each term under the default priors (Rouder, Morey, Speckman and Province 2012).

A factor of `a` levels has ``a - 1`` orthonormal contrasts, and a grouping factor all its
indicators. An interaction's columns are products. Every term with a covariate in it is a covariate.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any, Literal

import numpy as np
from scipy.linalg import helmert

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import FloatArray
from pymc_mixbf.defaults._formula import Columns, Factor, Formula, FormulaTerm

Kind = Literal["fixed", "random", "covariate"]
_COLLINEAR = 1e-7  # of a column's length: with less that is new, rounding would decide its effect
_EXACT_FIT = 1e-13  # share of the response's variance that is left


@dataclass(frozen=True)
class Block:
    """One term. A random one has its `columns` once for each level of its `group`."""

    name: str
    kind: Kind
    columns: FloatArray
    effects: FloatArray  # from the coefficients of the columns to the effects that are shown
    axes: dict[str, list[Any]]  # of those effects, with their labels
    group: Factor | None = None
    group_name: str = ""


@dataclass(frozen=True)
class Design:
    response: str
    y: FloatArray
    blocks: tuple[Block, ...]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, formula: Formula, data: Any) -> "Design":
        columns = Columns(formula, data)
        y, blocks = columns.response(), [_block(term, columns) for term in formula.terms]
        _check_columns(formula.response, y, blocks)
        notes = [*columns.notes, *_confounded(blocks)]
        return cls(formula.response, y, tuple(blocks), tuple(dict.fromkeys(notes)))


def _block(term: FormulaTerm, columns: Columns) -> Block:
    parts: list[FloatArray] = [np.ones((len(columns), 1))]
    maps: list[Any] = [np.ones((1, 1))]
    axes, has_covariate = {}, False
    for name in term.columns:
        if isinstance(x := columns.predictor(name), Factor):
            maps.append(helmert(len(x.levels)))
            parts.append(maps[-1].T[x.codes])
            axes[f"{name}_dim"] = x.levels
            continue
        has_covariate, spread = True, x.std(axis=0)
        parts.append(x / spread)
        maps.append(np.diag(1 / spread))
        axes |= {f"{name}_dim": list(range(x.shape[1]))} if x.shape[1] > 1 else {}
    own = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), parts)
    effects = reduce(np.kron, maps)
    if not term.group:
        return Block(term.name, "covariate" if has_covariate else "fixed", own, effects, axes)
    group, group_name = columns.group(term.group), ":".join(term.group)
    if set(term.columns) & set(term.group):
        raise ModelError(f"The term {term.name!r} varies a factor by itself. Take it out.")
    if has_covariate:
        columns.notes.append(
            f"BayesFactor has no random slopes for covariates. In {term.name!r} the covariate is "
            "standardised, and the slopes have the prior of any other random term."
        )
    if len(group.levels) == len(columns):
        raise ModelError(
            f"The grouping factor {group_name!r} has a level for every row, so {term.name!r} "
            "cannot be told from the noise. Take it out, or give each measurement its own row."
        )
    axes = {f"{group_name}_group": group.levels, **axes}
    return Block(term.name, "random", own, effects, axes, group, group_name)


def _check_columns(response: str, y: FloatArray, blocks: list[Block]) -> None:
    widths = {block.name: block.columns.shape[1] for block in blocks if block.kind != "random"}
    covariates = [block for block in blocks if block.kind == "covariate"]
    most = len(y) - 1 - (len(covariates) == len(widths))
    if sum(widths.values()) > most:
        widest = max(widths, key=widths.__getitem__)
        raise ModelError(
            f"The terms have {sum(widths.values())} columns, and {len(y)} rows allow at most "
            f"{most} beside the intercept. The widest term is {widest!r}, with {widths[widest]}. "
            "Use fewer terms or levels, or a Bambi or PyMC model with priors of your own."
        )
    if not covariates:
        return
    names = [block.name for block in covariates for _ in block.columns.T] + [response]
    x = np.column_stack([*(block.columns for block in covariates), y])
    x = x - x.mean(axis=0)
    root = np.asarray(np.linalg.qr(x / np.maximum(np.linalg.norm(x, axis=0), 1e-300), mode="r"))
    least = np.append(np.full(len(names) - 1, _COLLINEAR), np.sqrt(_EXACT_FIT))
    for j in np.flatnonzero(np.abs(root.diagonal()) < least)[:1]:
        weights = np.linalg.solve(root[:j, :j], root[:j, j])
        others = [names[i] for i in np.flatnonzero(np.abs(weights) > 1e-5)]
        listed = ", ".join(map(repr, dict.fromkeys(others))) or "the intercept"
        if j == len(names) - 1:
            raise ModelError(
                f"The response {response!r} is fitted exactly by {listed}, so the Bayes factor is "
                "infinite. Take out any covariate that was computed from the response."
            )
        raise ModelError(
            f"The covariate {names[j]!r} is collinear with {listed}, so the default prior, which "
            "inverts their covariance, does not exist. Take one of them out."
        )


def _confounded(blocks: list[Block]) -> list[str]:
    """Their priors are proper, so such terms still have Bayes factors."""
    fixed, notes = [block for block in blocks if block.kind != "random"], []
    if all(block.kind == "covariate" for block in fixed):
        return []
    bases = [_basis(block.columns) for block in fixed]
    for (i, a), (j, b) in product(enumerate(fixed), repeat=2):
        if (
            i < j
            and np.square(bases[i].T @ bases[j]).sum()
            > min(bases[i].shape[1], bases[j].shape[1]) - 1e-9
        ):
            notes.append(
                f"The terms {a.name!r} and {b.name!r} are collinear: one repeats what the other "
                "says. The data cannot tell them apart, so the priors share the evidence out."
            )
    return notes


def _basis(columns: FloatArray) -> FloatArray:
    vectors, sizes, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return vectors[:, sizes > _COLLINEAR * np.sqrt(len(columns))]
