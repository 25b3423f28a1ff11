"""Code from a cache is never stale, and a full or damaged cache costs only time."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_mixbf import _jit
from pymc_mixbf._backend.compiled import Compiled
from pymc_mixbf._backend.layout import Layout

SOURCES = {
    "__init__": "",
    "constants": "FACTOR = 2",
    "inner": """
from pymc_mixbf._jit import kernel
from pymc_mixbf.constants import FACTOR

@kernel
def scaled(x):
    return FACTOR * x
""",
    "outer": """
from pymc_mixbf._jit import kernel
from pymc_mixbf.inner import scaled

@kernel
def shifted(x):
    return scaled(x) + 1
""",
}
PROGRAM = """
from pymc_mixbf.outer import shifted
print(shifted(10), "cached" if shifted.stats.cache_hits else "compiled")
"""
# Room for an index of the cache, but not for machine code.
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"


@pytest.fixture
def package(tmp_path):
    """A package of two kernels, which are compiled as ours are."""
    folder = tmp_path / "pymc_mixbf"
    folder.mkdir()
    shutil.copy(_jit.__file__, folder)
    for name, source in SOURCES.items():
        (folder / f"{name}.py").write_text(source)
    return folder


def run(package, first=""):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(package.parent / "cache")}
    command = [sys.executable, "-B", "-c", first + PROGRAM]
    output = subprocess.check_output(command, cwd=package.parent, env=environment, text=True)
    return output.strip()


def damage(folder):
    """Flip a bit in the middle of every file, and give their number."""
    files = [file for file in folder.rglob("*") if file.is_file()]
    for file in files:
        content = bytearray(file.read_bytes())
        content[len(content) // 2] ^= 1
        file.write_bytes(content)
    return len(files)


def test_a_kernel_follows_the_functions_and_constants_of_other_files(package):
    assert run(package) == "21 compiled"
    (package / "unrelated.py").write_text("FACTOR = 5")
    assert run(package) == "21 cached"
    (package / "constants.py").write_text("FACTOR = 3")
    assert run(package) == "31 compiled"
    (package / "inner.py").write_text(SOURCES["inner"].replace("* x", "* -x"))
    assert run(package) == "-29 compiled"


def test_a_damaged_cache_is_written_again(package):
    run(package)
    assert damage(package.parent / "cache") == 2
    assert [run(package), run(package)] == ["21 compiled", "21 cached"]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of files")
def test_an_upgrade_on_a_full_disk_does_not_bring_old_code_back(package):
    run(package)
    (package / "constants.py").write_text("FACTOR = 3")
    assert [run(package, FULL_DISK), run(package)] == ["31 compiled", "31 compiled"]


def test_kernels_run_uncached_if_numba_has_changed_its_cache(package):
    assert run(package, "import numba; numba.core.caching.FunctionCache = id") == "21 compiled"
    assert not list(package.parent.rglob("*.nb?"))


def test_pytensors_cache_may_be_damaged_or_unwritable(tmp_path, monkeypatch):
    def assert_right(folder):
        monkeypatch.setattr("pytensor.link.numba.cache.NUMBA_CACHE_PATH", folder)
        x, points = pt.dscalar(), np.array([[0.0], [1.0]])
        compiled = Compiled(Layout([x], [np.zeros(())]), [pt.exp(x)], [1], 1e-6)
        assert compiled(points)[0] == pytest.approx(np.exp(points))
        return bool(compiled.at_point.stats.cache_hits)

    assert [assert_right(tmp_path), assert_right(tmp_path)] == [False, True]
    assert damage(tmp_path)
    assert not assert_right(tmp_path)
    assert not assert_right(tmp_path / "no such folder")
