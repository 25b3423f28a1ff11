"""Programs and files of every release keep working."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from release import frozen

import pymc_mixbf as mbf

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
def test_a_released_file_gives_its_result_from_its_trace_alone(stack):
    loaded = mbf.load(HERE.parent / "results" / "saved" / f"version1_{stack}.nc")
    again = mbf.from_trace(loaded.trace)
    assert again.log_marginal.equals(loaded.log_marginal)
    assert again.matrix(errors=True).equals(loaded.matrix(errors=True))


@pytest.mark.skipif(
    sys.version_info >= (3, 13), reason="a study knows its models by their bytecode"
)
def test_a_released_study_resumes(tmp_path):
    folder = shutil.copytree(
        HERE / "study_python{}.{}".format(*sys.version_info), tmp_path / "study"
    )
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
