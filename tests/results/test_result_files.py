"""Saving and loading."""

import datetime
import errno
import os
import stat
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from results.full_disk import room_for
from results.outcomes import AWKWARD, comparison, draws, outcome
from results.times import FAR_TIMES, TIMES, dated

from pymc_mixbf import load
from pymc_mixbf._compat import trace_groups
from pymc_mixbf._results import Comparison, storage


def assert_same(a, b):
    assert trace_groups(a).keys() == trace_groups(b).keys()
    for name, group in trace_groups(a).items():
        xr.testing.assert_identical(group, trace_groups(b)[name])


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "result é.nc"
    x = np.random.default_rng(0).normal(size=(4, 5000))
    comparison({"a": -10000.572, "b": -1.0}, posteriors={"a": draws(x=x)}).save(path)
    return path


def test_everything_comes_back(tmp_path):
    names = [*AWKWARD, "nul\0in"]
    values = dict(zip(names, [-10000.572, -1, np.nan, -30, -2, -3], strict=True))
    posteriors = {names[0]: draws(x=np.ones((2, 3))), names[1]: xr.Dataset()}
    result = comparison(
        values,
        [1e-7, 0, 1, np.nan, 0.1, 0.1],
        posteriors=posteriors,
        warnings=tuple(names),
        notes=("one",),
        model_prior=[1, 2, 3, 4, 5, 0],
    )
    result.save(tmp_path / "r.nc")
    loaded = load(tmp_path / "r.nc")
    assert (loaded.names, loaded.warnings, loaded.notes) == (tuple(names), names, ["one"])
    assert repr(loaded) == repr(result)
    pd.testing.assert_frame_equal(loaded.summary(), result.summary())
    pd.testing.assert_frame_equal(loaded.diagnostics, result.diagnostics)
    assert_same(loaded.trace, result.trace)
    for name in posteriors:
        assert_same(loaded.posterior(name), result.posterior(name))


LABELS = {
    "text": ["", "é/中"],
    "mixed": np.array([1, "a"], dtype=object),
    "flags": [True, False],
    "tuples": pd.Index([("a", 1), ("b", 2)], tupleize_cols=False),
    "days": pd.date_range("2020-01-01", periods=2),
    "zoned": pd.date_range("2020-01-01", periods=2, tz="Europe/London"),
    "dates": [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)],
    "months": pd.period_range("2020-01", periods=2, freq="M"),
    "lags": pd.to_timedelta([1, 2], unit="D"),
    "bins": pd.interval_range(0, 2),
    "categories": pd.CategoricalIndex(["lo", "hi"]),
}


def test_labels_names_and_attributes_that_netcdf_cannot_hold(tmp_path):
    posterior = draws(**{"1|g": np.ones((1, 2)), ".a%20b ": np.ones((1, 2), dtype=bool)})
    posterior = posterior.assign_coords({name: (name, labels) for name, labels in LABELS.items()})
    cells = pd.MultiIndex.from_product([["a"], [1, 2]], names=["row", "column"])
    posterior = posterior.assign_coords(xr.Coordinates.from_pandas_multiindex(cells, "cell"))
    posterior["nothing"] = ("empty", np.empty(0))
    posterior["1|g"].attrs = {"units": "days since 2020-01-01", "scale_factor": 2}
    posterior.attrs = {"tuned": True, "seed": None, "options": {"a": [1, 2]}}
    comparison({"a": 0.0, "b": 0.0}, posteriors={"a": posterior}).save(tmp_path / "r.nc")
    loaded = trace_groups(load(tmp_path / "r.nc").posterior("a"))["posterior"]
    for name in [*LABELS, "cell"]:
        assert list(loaded.indexes[name]) == list(posterior.indexes[name])
    xr.testing.assert_identical(loaded.drop_vars(LABELS), posterior.drop_vars(LABELS))
    assert loaded[".a%20b "].dtype == bool


def test_times_of_any_age_come_back(tmp_path):
    posterior = dated(TIMES | FAR_TIMES).assign_attrs(first=np.datetime64("1665-06-01"))
    comparison({"a": 0.0, "b": 0.0}, posteriors={"a": posterior}).save(tmp_path / "r.nc")
    loaded = trace_groups(load(tmp_path / "r.nc").posterior("a"))["posterior"]
    for name in TIMES | FAR_TIMES:
        assert list(loaded.indexes[name]) == list(posterior.indexes[name]), name
    assert loaded.attrs == posterior.attrs
    with xr.open_dataset(tmp_path / "r.nc", group="models/0/posterior", decode_times=False) as raw:
        assert raw["plague"].attrs["units"] == "seconds since 1970-01-01"


@pytest.mark.parametrize("version", [1, 2])
def test_times_in_a_released_file(version):
    result = load(Path(__file__).parent / "saved" / f"version{version}_times.nc")
    assert result.log_bf("a", "b") == 1.5
    loaded = trace_groups(result.posterior("a"))["posterior"]
    for name in TIMES:
        assert list(loaded.indexes[name]) == list(dated(TIMES).indexes[name]), name


def test_any_netcdf_reader_finds_the_estimates(path):
    with xr.open_dataset(path, group="evidence", engine="h5netcdf") as evidence:
        assert evidence["log_marginal"].values.tolist() == [-10000.572, -1]


def test_a_loaded_result_can_be_saved_over_its_own_file(path):
    size = path.stat().st_size
    load(path).save(path, posteriors=False)
    assert path.stat().st_size < size / 2
    with pytest.raises(ValueError, match="posteriors=True"):
        load(path).posterior("a")


def test_an_interrupted_save_leaves_the_old_file(path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        comparison({"a": 0.0, "b": 0.0}).save(path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before


@pytest.mark.parametrize("room", [0, 5000])
def test_a_full_disk_loses_nothing(path, room):
    path.chmod(0o640)
    before, result = path.read_bytes(), comparison({"a": 0.0, "b": -3.0})
    with pytest.raises(OSError, match="Nothing was changed") as caught, room_for(room):
        result.save(path)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(path))
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before
    result.save(path)
    assert load(path).log_bf("a", "b") == 3
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
def test_what_is_not_a_file_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="device or a pipe"):
        comparison({"a": 0.0, "b": 0.0}).save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


def test_a_bad_path_is_refused_before_posteriors_are_drawn(tmp_path):
    result = Comparison(replace(outcome({"a": 0.0, "b": 0.0}), posteriors={"a": pytest.fail}))
    with pytest.raises(FileNotFoundError, match="does not exist"):
        result.save(tmp_path / "absent" / "r.nc")
    with pytest.raises(IsADirectoryError):
        result.save(tmp_path)
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "r.nc")


@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.999])
def test_truncated_file(path, kept):
    content = path.read_bytes()
    path.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ValueError, match="truncated or damaged"):
        load(path)


def test_a_flipped_bit_is_found_wherever_it_is(path):
    with h5py.File(path) as file:
        estimates = file["evidence/log_marginal"].id.get_offset()
    content, rng = path.read_bytes(), np.random.default_rng(0)
    ends = range(-100, 16)
    for position in [*range(estimates, estimates + 16), *ends, *rng.choice(len(content), 200)]:
        damaged = bytearray(content)
        damaged[position] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            load(path)


def test_a_file_that_another_program_changed(path):
    with h5py.File(path, "r+") as file:
        file["evidence/log_marginal"][0] = 0
    with pytest.raises(ValueError, match="checksum"):
        load(path)


def test_foreign_files(path):
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a saved comparison"):
        load(path)
    path.write_text("model,log_bf\n")
    with pytest.raises(ValueError, match="not a saved comparison"):
        load(path)


def test_newer_file(path):
    with h5py.File(path, "w") as file:
        file.attrs.update(format=storage.FORMAT, format_version=3)
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        load(path)
