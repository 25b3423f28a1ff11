"""Programs and files of every release keep working."""

import json
import shutil
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from release import frozen

import pymc_mixbf as mbf
from pymc_mixbf._study.digest import digest

HERE = Path(__file__).parent


@pytest.mark.parametrize("path", sorted(HERE.glob("interface*.json")), ids=lambda path: path.stem)
def test_every_released_call_is_still_accepted(path):
    released, now = json.loads(path.read_text()), frozen.interface()
    assert set(released) <= set(now)
    for name, old in released.items():
        new = {argument: (kind, default) for argument, kind, default in now[name]}
        positional = [argument for argument, kind, _ in old if kind.startswith("POSITIONAL")]
        assert list(new)[: len(positional)] == positional, name
        for argument, kind, default in old:
            new_kind, new_default = new.pop(argument)
            assert new_kind == kind, (name, argument)
            assert default in (None, new_default), (name, argument)
        assert all(default or "VAR" in kind for kind, default in new.values()), name


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_released_file_gives_its_result_from_its_trace_alone(version, stack):
    loaded = mbf.load(HERE.parent / "results" / "saved" / f"version{version}_{stack}.nc")
    again = mbf.from_trace(loaded.trace)
    # The file's figures were computed on another processor, whose last digits may differ.
    rounding = {"rtol": 1e-10, "atol": 0}
    pd.testing.assert_series_equal(again.log_marginal, loaded.log_marginal, **rounding)
    pd.testing.assert_frame_equal(again.matrix(errors=True), loaded.matrix(errors=True), **rounding)


def released_study(name, tmp_path):
    if sys.version_info >= (3, 13):
        pytest.skip("a study knows its models by their bytecode")
    return shutil.copytree(HERE / "{}_python{}.{}".format(name, *sys.version_info), tmp_path / name)


@pytest.mark.parametrize("name", ["study", "study_version2"])
def test_a_released_study_resumes(name, tmp_path):
    folder = released_study(name, tmp_path)
    kept = mbf.load(folder / "000001.nc").log_bf("effect", "null")
    written = (folder / "000001.nc").read_bytes()
    study = mbf.compare_many(
        [frozen.effect, frozen.null], frozen.DATA, folder=folder, **frozen.OPTIONS
    )

    assert (folder / "000001.nc").read_bytes() == written
    assert study.results[1].log_bf("effect", "null") == kept
    for result, y in zip(study.results, frozen.DATA, strict=True):
        error, exact = result.mcse("effect", "null"), y.sum() ** 2 / 6 - np.log(3) / 2
        assert error < 0.005
        assert result.log_bf("effect", "null") == pytest.approx(exact, abs=4 * error)

    files = {file: file.read_bytes() for file in folder.iterdir()}
    again = partial(mbf.compare_many, [frozen.effect, frozen.null], folder=folder, **frozen.OPTIONS)
    with warnings.catch_warnings(action="error"):
        pd.testing.assert_frame_equal(again(frozen.DATA).summary(), study.summary())
    with pytest.raises(ValueError, match="other data for 1"):
        again([frozen.DATA[0], frozen.DATA[2]])
    assert {file: file.read_bytes() for file in folder.iterdir()} == files


def test_a_released_study_is_not_resumed_with_other_models_or_data(tmp_path):
    again = partial(mbf.compare_many, folder=released_study("study", tmp_path), **frozen.OPTIONS)
    with pytest.raises(ValueError, match="other data for 0"):
        again([frozen.effect, frozen.null], frozen.DATA[1:])
    with pytest.raises(ValueError, match="other models"):
        again([frozen.null, frozen.effect], frozen.DATA)


def test_a_result_whose_data_version_1_did_not_record_is_computed_again(tmp_path):
    again = partial(
        mbf.compare_many,
        [frozen.first_group, frozen.no_group],
        [frozen.grouped(["b", "a"])],
        folder=released_study("study_categories", tmp_path),  # made with the order ["a", "b"]
        **frozen.OPTIONS,
    )
    with pytest.warns(UserWarning, match="computed again.*did not record a Categorical"):
        assert again().results[0].log_bf("first_group", "no_group") == pytest.approx(2.5)
    with warnings.catch_warnings(action="error"):
        assert again().results[0].log_bf("first_group", "no_group") == pytest.approx(2.5)


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_a_released_comparison_of_terms_opens(stack):
    loaded = mbf.load(HERE / f"terms_version1_{stack}.nc")  # of optional_effect, on DATA[0]
    row = loaded.inclusion().loc["effect"]
    assert row["mcse"] < 0.005
    assert row["log_bf"] == pytest.approx(2 / 3 - np.log(3) / 2, abs=4 * row["mcse"])
    assert loaded.averaged().posterior["mean"].size == 8
    assert "mean ~ Normal(mu=0, sigma=1)" in loaded.report()


def test_a_released_design_resumes(tmp_path):
    folder = released_study("design", tmp_path)
    files = {file: file.read_bytes() for file in folder.iterdir()}
    again = partial(mbf.design, [frozen.effect, frozen.null], frozen.sample, **frozen.DESIGN)
    with warnings.catch_warnings(action="error"):
        assert again(folder=folder).summary()["failed"].sum() == 0
    assert {file: file.read_bytes() for file in folder.iterdir()} == files


def test_the_digests_of_version_2_are_unchanged():
    released = json.loads((HERE / "digests_version2.json").read_text())
    assert {name: digest(data) for name, data in frozen.kinds_of_data().items()} == released
