"""Resuming a study, and knowing when a folder holds another."""

import json
import shutil
import threading
from functools import partial

import numpy as np
import pandas as pd
import pytest
from results.full_disk import room_for
from results.outcomes import comparison
from study.normal_means import QUICK, assert_right, datasets, models

import pymc_mixbf as mbf
from pymc_mixbf._study import jobs
from pymc_mixbf._study.lock import FolderLock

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
    with pytest.warns(UserWarning, match="000001.nc is damaged"):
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


def test_a_changed_dict_gets_a_warning_and_a_new_result(tmp_path):
    prior = {"scale": 1.0}
    own = {**models(), "effect": lambda y: models(prior["scale"])["effect"](y)}
    mbf.compare_many(own, DATA[:1], folder=tmp_path, **QUICK)
    prior["scale"] = 2.0
    with pytest.warns(UserWarning, match="computed again.*has changed since"):
        study = mbf.compare_many(own, DATA[:1], folder=tmp_path, **QUICK)
    assert_right(study.results[0], DATA[0], scale=2.0)


def test_a_manifest_that_is_newer_damaged_or_gone(folder):
    resume = partial(mbf.compare_many, models(), DATA, folder=folder, **QUICK)
    manifest = folder / "study.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format_version": 3}))
    with pytest.raises(ValueError, match="newer"):
        resume()
    manifest.write_text("[")
    with pytest.raises(ValueError, match="damaged"):
        resume()
    manifest.unlink()
    with pytest.raises(ValueError, match="has results but no"):
        resume()


def test_any_flipped_bit_in_the_manifest_is_refused(folder):
    manifest = folder / "study.json"
    content = manifest.read_bytes()
    for position in range(len(content)):
        manifest.write_bytes(
            content[:position] + bytes([content[position] ^ 1]) + content[position + 1 :]
        )
        with pytest.raises(ValueError, match=r"damaged|newer"):
            mbf.compare_many(models(), DATA, folder=folder, **QUICK)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """A study in `tmp_path` with a stand-in for `compare`: a model returns its log evidence."""

    def compare(models, data, **_):
        return comparison({name: model(data) for name, model in models.items()}) if models else None

    def run(model, data, **options):
        pair = {"a": model, "b": lambda _: 0.0}
        options |= {"folder": tmp_path, "progressbar": False, "random_seed": 1}
        return [
            result.log_bf("a", "b") for result in mbf.compare_many(pair, data, **options).results
        ]

    monkeypatch.setattr(jobs, "compare", compare)
    return run


class Locked:
    def __init__(self, y):
        self.lock, self.rows = threading.Lock(), (value for value in y)


def test_data_that_cannot_be_read_are_run_again(run):
    def total(data):
        return sum(getattr(data, "rows", data))

    assert run(total, [[1.0], Locked([2.0])]) == [1, 2]
    with pytest.warns(UserWarning, match=r"^1 result.*data for 1.*value of a generator"):
        assert run(total, [[1.0], Locked([5.0])]) == [1, 5]


def test_a_changed_file_of_data_is_refused(run, tmp_path):
    (file := tmp_path / "y.txt").write_text("2")
    assert run(np.loadtxt, [str(file)]) == [2]
    file.write_text("3")
    with pytest.raises(ValueError, match="other data for 0"):
        run(np.loadtxt, [str(file)])


def test_a_log_that_the_models_keep_does_not_undo_their_work(run):
    log = []

    def logged(y):
        log.append(y)
        return y

    run(logged, [1.0])
    with pytest.warns(UserWarning, match="has changed since"):
        assert run(logged, [1.0, 2.0]) == [1, 2]
    assert log == [1, 2]


def test_a_result_from_another_position_is_not_returned(run, tmp_path):
    run(float, [1.0, 2.0])
    shutil.copy(tmp_path / "000000.nc", tmp_path / "000001.nc")
    with pytest.warns(UserWarning, match="000001.nc was computed from other"):
        assert run(float, [1.0, 2.0]) == [1, 2]


def test_a_folder_with_no_results_can_be_used_again(run, tmp_path):
    with pytest.warns(UserWarning, match="failed"):
        mbf.compare_many({"a": int, "b": float}, ["text"], folder=tmp_path, progressbar=False)
    assert run(float, [1.0]) == [1]


def meanwhile(monkeypatch, action):
    """Do `action` once a study has begun, before it has any result."""
    dispatch = jobs.dispatch

    def later(*arguments):
        monkeypatch.setattr(jobs, "dispatch", dispatch)
        action()
        return dispatch(*arguments)

    monkeypatch.setattr(jobs, "dispatch", later)


def test_only_the_same_study_may_join_one_that_is_running(run, monkeypatch):
    pytest.importorskip("fcntl")

    def others():
        for model, data in (abs, [1.0, 2.0]), (float, [1.0, 7.0]):
            with pytest.raises(ValueError, match=r"different study.*is running"):
                run(model, data)
        assert run(float, [1.0, 2.0]) == [1, 2]

    meanwhile(monkeypatch, others)
    assert run(float, [1.0, 2.0]) == [1, 2]


def test_studies_do_not_mix_where_a_folder_cannot_be_locked(run, monkeypatch, tmp_path):
    monkeypatch.setattr(
        jobs.Folder.__module__ + ".FolderLock", lambda path: FolderLock(path / "no")
    )
    meanwhile(monkeypatch, lambda: run(float, [7.0, 8.0]))
    with pytest.warns(UserWarning, match="Another study has taken"):
        assert run(float, [1.0, 2.0]) == [1, 2]
    assert [mbf.load(file).log_bf("a", "b") for file in sorted(tmp_path.glob("*.nc"))] == [7, 8]


def test_a_full_disk_loses_no_result(run, tmp_path):
    with pytest.raises(OSError, match=r"study\.json"), room_for(10):
        run(float, [1.0])
    run(float, [1.0])
    with pytest.warns(UserWarning, match="could not be kept") as caught, room_for(5000):
        assert run(float, [1.0, 2.0, 3.0]) == [1, 2, 3]
    assert len(caught) == 1
    assert {file.name for file in tmp_path.iterdir()} == {"study.json", "000000.nc"}
    with room_for(0):
        assert run(float, [1.0]) == [1]
