"""Time and error against TMB, the fastest peer on latent variables, in CPU seconds on one core.

    python -m benchmarks.tmb

It needs `Rscript` with TMB and a C++ compiler, such as conda-forge's r-tmb and cxx-compiler.
"""

import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import pandas as pd
import pymc as pm

import pymc_mixbf as mbf
from tests.reference.catalogue import problem

PROBLEMS = {"few_trials": {"groups": 1000}, "stochastic_volatility": {"length": 500}}


def tmb(name: str, declare) -> list[float]:
    with pm.Model() as model, tempfile.TemporaryDirectory() as folder:
        declare(None)
        y = model.rvs_to_values[model["y"]].data.astype(float)
        pd.DataFrame({"y": y}).to_csv(path := Path(folder) / "data.csv", index=False)
        command = ["Rscript", Path(__file__).parent / "peers" / "tmb.R", name, path]
        return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def main() -> None:
    for name, size in PROBLEMS.items():
        models, _, truth = problem(name, **size)
        for seed in range(2):  # the first warms the caches
            started = time.process_time()
            result = mbf.compare(models, random_seed=seed, cores=1, progressbar=False)
        seconds, error = time.process_time() - started, result.log_marginal[name] - truth[name]
        print(f"{name}: off by {error:.3f} (MCSE {result.mcse(*models):.3f}) in {seconds:.1f} s")
        if not shutil.which("Rscript"):
            print("  TMB was not run")
            continue
        value, compiling, seconds = tmb(name, models[name])
        print(
            f"  TMB: off by {value - truth[name]:.3f} in {seconds:.2f} s, compiling {compiling:.0f}"
        )


if __name__ == "__main__":
    main()
