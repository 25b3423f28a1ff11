"""Data are known by their values, whatever holds them."""

import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse
from study import containers

from pymc_mixbf._study import version1
from pymc_mixbf._study.digest import digest, unread


def makers(library):
    if library == "plain":
        return containers.PLAIN
    return getattr(containers, f"of_{library}")(pytest.importorskip(library))


@pytest.mark.parametrize("library", ["plain", "polars", "pyarrow"])
def test_a_digest_changes_with_the_values_and_only_with_them(library):
    for name, make in makers(library).items():
        assert digest(make(0)) == digest(make(0)) != digest(make(1)), name
        assert not unread(digest(make(0))), name


def test_digests_agree_between_processes():
    script = (
        "from study.containers import PLAIN; from pymc_mixbf._study.digest import digest\n"
        "print(*(digest(make(1), context=True) for make in PLAIN.values()))"
    )
    tests = Path(__file__).parents[1]
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(tests), str(tests.parent)])}
    there = subprocess.check_output([sys.executable, "-c", script], text=True, env=env).split()
    here = {name: digest(make(1), context=True) for name, make in containers.PLAIN.items()}
    assert dict(zip(here, there, strict=True)) == here


def test_caches_and_layouts_do_not_count():
    frame, record = pd.DataFrame({"y": [1.0, 2.0]}, ["a", "b"]), containers.Record([1, 2])
    matrix = sparse.csr_array(([1.0, 2.0], [1, 0], [0, 2]))
    before = digest([frame, record, matrix])
    assert (frame.loc["b", "y"], record.size) == (2, 2)
    matrix.sort_indices()
    assert digest([frame, record, matrix]) == before
    assert digest(np.asfortranarray(np.tri(3))) == digest(np.tri(3))
    assert digest(pd.Series(["a"], dtype=object)) == digest(pd.Series(["a"], dtype="string"))


def test_data_left_in_a_file_are_read(tmp_path):
    found = []
    for value in 0.0, 0.0, 1.0:
        xr.Dataset({"y": ("n", [value])}).to_netcdf(file := tmp_path / "y.nc", engine="h5netcdf")
        with xr.open_dataset(file, engine="h5netcdf") as lazy, h5py.File(file) as opened:
            found.append([digest(data) for data in (lazy, opened["y"], {"file": file})])
            assert version1.digest(lazy)[1]
    assert found[0][:2] == found[1][:2]
    assert not set(found[1]) & set(found[2])
    assert not any(map(unread, found[0]))


@pytest.mark.parametrize("library", ["plain", "polars", "pyarrow"])
def test_version_1_sees_a_change_of_data_or_says_that_it_cannot(library):
    for name, make in makers(library).items():
        (before, _), (after, missed) = version1.digest(make(0)), version1.digest(make(1))
        if name not in ("name", "a model's function", "a model's class"):  # these are not values
            assert missed or before != after, name


def test_taking_a_digest_leaves_that_of_version_1_alone():
    for name, make in containers.PLAIN.items():
        before = version1.digest(value := make(0))
        digest(value)
        assert before.missed or version1.digest(value) == before, name
