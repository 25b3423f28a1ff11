"""Resuming a study, and knowing when a folder holds another."""

import json
import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from study.normal_means import QUICK, assert_right, datasets, models

import pymc_mixbf as mbf
from pymc_mixbf._study import digest as digest_module
from pymc_mixbf._study import jobs
from pymc_mixbf._study.digest import digest

DATA = datasets(3)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return folder, mbf.compare_many(models(), DATA, folder=folder, random_seed=1, **QUICK).summary()


@pytest.fixture
def folder(whole, tmp_path):
    return shutil.copytree(whole[0], tmp_path / "copy")


@pytest.fixture
def compared(monkeypatch):
    """The data sets that were compared."""
    seen = []

    def counting(models, data, **options):
        seen.extend([data] if models else [])
        return mbf.compare(models, data, **options)

    monkeypatch.setattr(jobs, "compare", counting)
    return seen


def test_an_interrupted_study_does_only_what_is_missing(whole, tmp_path, compared, monkeypatch):
    counting = jobs.compare

    def interrupted(models, data, **options):
        if data is DATA[2]:
            raise KeyboardInterrupt
        return counting(models, data, **options)

    folder = tmp_path / "new" / "study"
    with monkeypatch.context() as patch:
        patch.setattr(jobs, "compare", interrupted)
        with pytest.raises(KeyboardInterrupt):
            mbf.compare_many(models(), DATA, folder=folder, random_seed=1, **QUICK)
    resumed = mbf.compare_many(models(), datasets(3), folder=folder, cores=1, **QUICK)
    assert len(compared) == 3
    pd.testing.assert_frame_equal(resumed.summary(), whole[1], check_exact=True)
    assert_right(mbf.load(folder / "000001.nc"), DATA[1])


def test_a_damaged_file_is_made_again_and_data_sets_can_be_added(whole, folder, compared):
    (folder / "000001.nc").write_bytes(b"")
    data = datasets(4)
    study = mbf.compare_many(models(), data, folder=folder, **QUICK)
    assert [y[0] for y in compared] == [data[1][0], data[3][0]]
    pd.testing.assert_frame_equal(study.summary()[:3], whole[1], check_exact=True)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"models": models(scale=2.0)}, "other models"),
        ({"datasets": [DATA[0], DATA[1] + 1e-9]}, "other data for 1"),
        ({"random_seed": 2}, "another random_seed"),
        ({"draws": 200}, "other options"),
    ],
)
def test_another_study_is_refused(folder, change, cause):
    before = {file: file.read_bytes() for file in folder.iterdir()}
    with pytest.raises(ValueError, match=cause):
        mbf.compare_many(**{"models": models(), "datasets": DATA, **QUICK, **change}, folder=folder)
    assert {file: file.read_bytes() for file in folder.iterdir()} == before


def test_a_changed_dict_gets_a_warning(tmp_path):
    prior = {"scale": 1.0}
    own = {**models(), "effect": lambda y: models(prior["scale"])["effect"](y)}
    mbf.compare_many(own, DATA[:1], folder=tmp_path, **QUICK)
    prior["scale"] = 2.0
    with pytest.warns(UserWarning, match="has changed since"):
        mbf.compare_many(own, DATA[:1], folder=tmp_path, **QUICK)


def test_a_manifest_that_is_newer_damaged_or_gone(folder):
    resume = partial(mbf.compare_many, models(), DATA, folder=folder, **QUICK)
    manifest = folder / "study.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format_version": 2}))
    with pytest.raises(ValueError, match="newer"):
        resume()
    manifest.write_text("[")
    with pytest.raises(ValueError, match="damaged"):
        resume()
    manifest.unlink()
    with pytest.raises(ValueError, match="has results but no"):
        resume()


SAMPLES = """[
    {"y": np.arange(3.0)}, {"y": np.arange(3)}, {"x": np.arange(3)}, {"a", "b", "c"}, {"a", "b"},
    np.ma.masked_array([1, 2], [0, 1]), np.ma.masked_array([1, 2], [1, 0]), [[1], 2], [[1, 2]],
    pd.DataFrame({"g": ["a", "b"]}), pd.DataFrame({"g": ["a", "c"]}), pd.Series([1], ["a"]),
    lambda: 1, lambda: 2, lambda x=1: x, lambda x=2: x, lambda: np.sin, lambda: np.cos,
    partial(max, 1), partial(max, 2), pd.Timestamp(2020, 1, 1), pd.Timestamp(2020, 1, 2),
]"""


def test_digests_tell_values_apart_and_agree_between_processes():
    here = [digest(value) for value in eval(SAMPLES, {"np": np, "pd": pd, "partial": partial})]
    assert len(set(here)) == len(here)
    script = (
        "import runpy, numpy as np, pandas as pd; from functools import partial\n"
        f"print(*map(runpy.run_path({digest_module.__file__!r})['digest'], eval({SAMPLES!r})))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == here
