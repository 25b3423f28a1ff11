"""A formula and a data frame, read into checked columns and terms."""

from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from pymc_mixbf._errors import ModelError
from pymc_mixbf._records import FloatArray, IntArray
from pymc_mixbf._terms.formulas import factor_notes

_EXAMPLE = '"RT ~ shape * color + (1|ID)"'
_LEAST_NUMBERS = 0.8  # share of a text column that reads as numbers, from which it was meant to be


@dataclass(frozen=True)
class FormulaTerm:
    name: str
    columns: tuple[str, ...]  # that it multiplies; none for a group's intercept
    group: tuple[str, ...] = ()  # the columns whose combinations are its groups


@dataclass(frozen=True)
class Formula:
    text: str
    response: str
    terms: tuple[FormulaTerm, ...]
    sources: dict[str, set[str]]  # of each column that is a call, such as C(dose): the frame's

    @classmethod
    def parse(cls, text: Any) -> "Formula":
        import formulae  # which is slow to import

        if not isinstance(text, str):
            raise TypeError(f"The formula must be text, such as {_EXAMPLE}, not {text!r}.")
        try:
            model = formulae.model_description(text)
        except Exception as error:
            raise _refusal(
                text, f"it cannot be read ({error})", f"Write it like {_EXAMPLE}"
            ) from None
        if getattr(model, "response", None) is None:
            raise _refusal(text, "it has no response", f"Write it like {_EXAMPLE}")
        if not any(type(term).__name__ == "Intercept" for term in model.common_terms):
            remedy = "Take out the 0 or -1. To test a mean of zero, use t_test"
            raise _refusal(text, "the default priors need an intercept", remedy)
        sources: dict[str, set[str]] = {}

        def columns(term: Any) -> tuple[str, ...]:
            for component in getattr(term, "components", ()):
                if type(component).__name__ == "Call":
                    sources[component.name] = set(component.var_names) - {""}
                if getattr(component, "reference", None) or str(component.name).startswith(
                    "offset("
                ):
                    remedy = "Use Bambi, or take an offset from the response, as in I(y - z) ~ x"
                    raise _refusal(text, "the default priors have no offsets or outcomes", remedy)
            return tuple(str(c.name) for c in getattr(term, "components", ()))

        (response,) = columns(model.response.term)
        terms = [FormulaTerm(t.name, columns(t)) for t in model.common_terms if columns(t)]
        terms += [
            FormulaTerm(t.name, columns(t.expr), columns(t.factor)) for t in model.group_terms
        ]
        if any(response in (*term.columns, *term.group) for term in terms):
            raise _refusal(text, f"{response!r} is on both sides", "Take it out of the predictors")
        terms.sort(key=lambda term: (bool(term.group), len(term.columns)))  # as R lists them
        unique = {(frozenset(t.columns), frozenset(t.group)): t for t in reversed(terms)}
        return cls(text, response, tuple(t for t in terms if t in unique.values()), sources)


def _refusal(text: str, cause: str, remedy: str) -> ModelError:
    return ModelError(f"The formula {text!r} cannot be used: {cause}. {remedy}.")


@dataclass(frozen=True)
class Factor:
    codes: IntArray
    levels: list[Any]


class Columns:
    """The columns that a formula names. Each is checked when it is asked for."""

    def __init__(self, formula: Formula, data: Any) -> None:
        self._formula, self._frame = formula, _frame(formula, data)
        self.notes: list[str] = []
        self._read: dict[str, FloatArray | Factor] = {}

    def __len__(self) -> int:
        return len(self._frame)

    def response(self) -> FloatArray:
        name = self._formula.response
        values = self._values(name)
        if not _is_numeric(values) or values.shape[1] > 1:
            raise ModelError(
                f"The response {name!r} is not one column of numbers{_first_text(values)}. Convert "
                "it with pd.to_numeric, or for categories use a Bambi model."
            )
        y = _varying(name, values)[:, 0]
        if len(np.unique(y)) == 2 and len(y) > 4:
            self.notes.append(
                f"The response {name!r} has only two values, but the model takes it to be normal. "
                'A Bambi model with family="bernoulli" may suit it better.'
            )
        return y

    def predictor(self, name: str) -> FloatArray | Factor:
        """A covariate is centred, and by (row, column)."""
        if name not in self._read:
            values = self._values(name)
            if _is_numeric(values):
                x = _varying(name, values)
                self._read[name] = x - x.mean(axis=0)
                self.notes += factor_notes(name, x, 2) if name in self._frame else []
            else:
                self._read[name] = _factor(name, values)
                _check_not_a_number(name, values.iloc[:, 0])
        return self._read[name]

    def group(self, names: tuple[str, ...]) -> Factor:
        """Numbers here are labels."""
        return _factor(":".join(names), pd.concat(map(self._values, names), axis=1))

    def _values(self, name: str) -> pd.DataFrame:
        for source in sorted(self._formula.sources.get(name, {name})):
            if source not in self._frame:
                close = get_close_matches(source, list(map(str, self._frame)), n=1)
                hint = f"Did you mean {close[0]!r}?" if close else f"It has {list(self._frame)}."
                raise ModelError(
                    f"The formula names {source!r}, but the data have no such column. {hint}"
                )
            if self._frame[[source]].shape[1] > 1:
                raise ModelError(f"The data have several columns named {source!r}. Rename them.")
            _check_complete(source, self._frame[[source]])
        if name not in self._formula.sources:
            return self._frame[[name]]
        _check_complete(name, values := _called(name, self._frame))
        return values


def _frame(formula: Formula, data: Any) -> pd.DataFrame:
    if hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, dict):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise ModelError(f"The data for {formula.text!r} are not a table: {error}.") from None
    if not isinstance(data, pd.DataFrame):
        given = "none was passed" if data is None else f"not a {type(data).__name__}"
        raise ModelError(f"The model {formula.text!r} needs a DataFrame as its data: {given}.")
    if len(data) < 3:
        raise ModelError(f"The data have {len(data)} rows, and a linear model needs at least 3.")
    return data


def _called(call: str, frame: pd.DataFrame) -> pd.DataFrame:
    """As formulae evaluates it, with NumPy as ``np``."""
    import formulae

    try:
        with np.errstate(all="ignore"):
            common = formulae.design_matrices(
                f"0 + {call}", frame, na_action="pass", extra_namespace={"np": np}
            ).common
    except Exception as error:
        raise ModelError(
            f"The formula's {call!r} cannot be worked out ({type(error).__name__}: {error}). Only "
            "NumPy, as np, and formulae's own functions are known. Make it a column of the data."
        ) from error
    (term,), matrix = common.terms.values(), np.asarray(common.design_matrix, float)
    if term.kind == "numeric":
        return pd.DataFrame(matrix, frame.index)
    codes = np.unique(-matrix, axis=0, return_inverse=True)[1].ravel()
    return pd.DataFrame({call: pd.Categorical.from_codes(codes, term.levels)}, frame.index)


def _is_numeric(values: pd.DataFrame) -> bool:
    return all(dtype.kind in "iuf" for dtype in values.infer_objects().dtypes)


def _check_complete(name: str, values: pd.DataFrame) -> None:
    bad = values.isna().to_numpy().any(axis=1)
    if not bad.any() and _is_numeric(values):
        bad = np.isinf(values.to_numpy(float)).any(axis=1)
    if count := int(bad.sum()):
        raise ModelError(
            f"{name!r} is missing or infinite in {count} row{'s' * (count > 1)}, first at the "
            f"index {values.index[bad].tolist()[0]!r}. No row is dropped for you, since every "
            "model must see the same ones: remove them, as with data.dropna(), or impute them."
        )


def _varying(name: str, values: pd.DataFrame) -> FloatArray:
    x = values.to_numpy(float)
    if (np.ptp(x, axis=0) <= 1e-14 * np.abs(x).max(axis=0)).any():
        raise ModelError(
            f"The column {name!r} is constant, at {x[0, 0]:g}, so it has no effect or variance to "
            "estimate. Take it out of the formula, or check how the rows were selected."
        )
    return x


def _factor(name: str, values: pd.DataFrame) -> Factor:
    """Levels that no row has are left out."""
    if any(dtype.kind in "Mm" for dtype in values.dtypes) and not values.shape[1] > 1:
        values = values.astype(str)
    labels = values.iloc[:, 0] if values.shape[1] == 1 else values.astype(str).agg(":".join, axis=1)
    codes, levels = pd.factorize(labels, sort=True)
    if len(levels) < 2:
        raise ModelError(
            f"The factor {name!r} has only one level, {levels.tolist()[0]!r}, so there is nothing "
            "to compare. Take it out of the formula, or check how the rows were selected."
        )
    return Factor(codes, levels.tolist())


def _first_text(values: pd.DataFrame) -> str:
    text = values.iloc[:, 0][pd.to_numeric(values.iloc[:, 0].astype(str), errors="coerce").isna()]
    return f", but holds {text.iloc[0]!r}" if len(text) else ""


def _check_not_a_number(name: str, column: pd.Series) -> None:
    """A stray word or a decimal comma makes text of a measurement, with a level for most rows."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= max(len(column) / 2, 8):
        return
    numbers = pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce")
    if numbers.notna().mean() >= _LEAST_NUMBERS or column.dtype.kind in "Mm":
        raise ModelError(
            f"The column {name!r} is not numeric{_first_text(column.to_frame())}, so it would be a "
            f"factor with {column.nunique()} levels in {len(column)} rows. Convert it to numbers, "
            f"as with pd.to_numeric, or write C({name}) if a factor is meant."
        )
