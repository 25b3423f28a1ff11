"""Formulas and data that `defaults.Linear` reads, notes or refuses."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest

import pymc_mixbf as mbf
from pymc_mixbf.defaults import Linear

QUIET = {"random_seed": 1, "progressbar": False}
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "y": RNG.normal(size=24),
        "x": RNG.normal(size=24),
        "z": RNG.normal(size=24),
        "dose": np.tile([0.5, 1, 2], 8),
        "a": np.repeat(["p", "q"], 12),
        "id": np.tile(np.arange(6), 4),
    }
)


def run(formula, frame=FRAME, **options):
    return mbf.compare_terms(Linear(formula), frame, **QUIET, **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ 0 + x", "need an intercept"),
        ("y ~ x - 1", "need an intercept"),
        ("x + z", "no response"),
        ("y ~ .", "cannot be read"),
        ("y ~ x + (x||id)", "cannot be read"),
        ("y ~ x + offset(z)", "no offsets"),
        ("y ~ x + y", "both sides"),
    ],
)
def test_a_formula_that_cannot_be_honoured_is_refused_at_once(formula, message):
    with pytest.raises(mbf.ModelError, match=message):
        Linear(formula)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ x", {"x": FRAME["x"].mask(FRAME.index == 5)}, "'x' is missing .* 1 row.*5.*dropna"),
        (
            "y ~ x",
            {"y": FRAME["y"].mask(FRAME.index < 2, np.inf)},
            "'y' is missing or inf.* 2 rows",
        ),
        ("y ~ a", {"a": FRAME["a"].mask(FRAME.index == 0)}, "'a' is missing"),
        (
            "y ~ a + (1|id)",
            {"id": FRAME["id"].astype("Int64").mask(FRAME.index == 0)},
            "'id' is mi",
        ),
        ("y ~ np.log(x)", {}, r"'np.log\(x\)' is missing"),
        ("y ~ a", {"a": pd.Categorical(["p"] * 24, ["p", "q"])}, "'a' has only one level, 'p'"),
        ("y ~ x + z", {"z": 7.0}, "'z' is constant"),
        ("y ~ x", {"y": 1.0}, "'y' is constant"),
        ("y ~ x + z + w", {"w": 3 + FRAME["x"] - FRAME["z"]}, "'w' is collinear with 'x', 'z'"),
        ("y ~ x + z", {"y": 2 * FRAME["z"]}, "fitted exactly by 'z'"),
        ("y ~ x + w", {"w": list("abcdefghijklmnopqrstuvwx")}, "24 columns, and 24 rows"),
        ("y ~ x + (1|w)", {"w": range(24)}, "a level for every row"),
        ("y ~ doze", {}, "Did you mean 'dose'"),
        ("a ~ x", {}, "response 'a' is not one column of numbers, but holds 'p'"),
        ("y ~ x", {"x": [*map(str, range(23)), "n/a"]}, "'x' is not numeric, but holds 'n/a'"),
        ("y ~ mystery(x)", {}, "cannot be worked out"),
        ("y ~ (1|id)", {}, r"no terms to compare. Name some of \['1\|id'\]"),
    ],
)
def test_bad_data_are_named(formula, change, message):
    with pytest.raises(mbf.ModelError, match=message):
        run(formula, FRAME.assign(**change))


def test_more_columns_than_rows_are_refused():
    frame = pd.DataFrame(RNG.normal(size=(8, 10))).add_prefix("x")
    with pytest.raises(mbf.ModelError, match="9 columns, and 8 rows allow at most 6"):
        run("x0 ~ " + " + ".join(frame.columns[1:]), frame)


@pytest.mark.parametrize("data", [None, FRAME.to_numpy()])
def test_the_data_must_be_a_table(data):
    with pytest.raises(mbf.ModelError, match="needs a DataFrame"):
        run("y ~ x", data)


@pytest.mark.parametrize("scale", [0, -1, np.nan, np.inf, "medium", True])
def test_a_scale_must_be_a_positive_number(scale):
    with pytest.raises((TypeError, ValueError), match="fixed must be"):
        Linear("y ~ a", fixed=scale)


def test_a_column_with_few_values_gets_a_note_whose_remedy_works():
    assert "write C(dose)" in " ".join(run("y ~ dose + x").notes)
    assert run("y ~ x + z + (1|id)", FRAME.assign(z=np.tile([0, 1], 12))).notes == []
    called, made = run("y ~ C(dose)"), run("y ~ dose", FRAME.astype({"dose": "category"}))
    assert called.notes == []
    assert called.log_bf("C(dose)", []) == made.log_bf("dose", [])
    assert called.posterior("C(dose)").posterior["C(dose)"].shape == (4, 1000, 3)


def test_factors_that_repeat_each_other_get_a_note():
    assert (
        "'a' and 'b' are collinear" in run("y ~ a + b", FRAME.assign(b=FRAME["a"] + "!")).notes[0]
    )


@pytest.mark.parametrize(
    "form",
    [
        pl.from_pandas,
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype(object),
        lambda frame: frame.set_index(np.zeros(24)),
        lambda frame: frame.assign(a=frame["a"] == "q", unused=np.nan),
        lambda frame: frame.assign(a=pd.Categorical(frame["a"], ["none", "p", "q"])),
        lambda frame: frame.assign(x=1e9 + 1e4 * frame["x"], y=1e-9 * frame["y"]),
    ],
)
def test_the_form_and_units_of_the_data_do_not_matter(form):
    plain, other = (run("y ~ a * x + (1|id)", data).inclusion() for data in (FRAME, form(FRAME)))
    assert other["log_bf"].to_numpy() == pytest.approx(plain["log_bf"].to_numpy(), abs=1e-6)


def test_any_names_serve():
    frame = FRAME.rename(columns={"x": "my <b>dose", "z": "sigma", "a": "größe"})
    result = run("y ~ `my <b>dose` + sigma + größe", frame)
    assert result.terms == ("my <b>dose", "sigma", "größe")
    assert "<b>dose" not in result._repr_html_()
    assert {"sigma", "sigma_", "my <b>dose"} <= set(result.averaged().posterior.data_vars)


def test_models_of_different_responses_are_refused():
    with pytest.raises(mbf.ModelError, match="data"):
        mbf.compare([Linear("y ~ x"), Linear("z ~ x")], FRAME, **QUIET)


def test_a_model_beside_a_default_one_needs_its_improper_priors():
    def flat(data):
        pm.Normal("y", pm.Flat("Intercept"), pm.HalfFlat("sigma"), observed=data["y"])

    def proper(data):
        pm.Normal("y", pm.Normal("mean"), observed=data["y"])

    with pytest.raises(mbf.ModelError, match=r"'sigma' in model 'flat'.*-pm.math.log\(sigma\)"):
        mbf.compare([Linear("y ~ x"), flat], FRAME, **QUIET)
    with pytest.raises(mbf.ModelError, match="improper prior in model 'y ~ x' but not"):
        mbf.compare([Linear("y ~ x"), proper], FRAME, **QUIET)


def test_they_work_in_studies(tmp_path):
    models = pickle.loads(pickle.dumps({"a": Linear("y ~ a + x"), "null": Linear("y ~ x")}))
    many = partial(mbf.compare_many, datasets=[FRAME, FRAME[4:]], folder=tmp_path, **QUIET)
    with ThreadPoolExecutor(2) as executor:
        first = many(models, executor=executor).summary()
    assert first["reliable"].all()
    pd.testing.assert_frame_equal(many(models).summary(), first)
    with pytest.raises(ValueError, match="other models"):
        many(models | {"a": Linear("y ~ a + x", fixed=1)})
