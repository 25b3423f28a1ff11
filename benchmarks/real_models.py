"""Time on real models, against nutpie with a Warp-III bridge, in CPU seconds on one core.

    python -m benchmarks.real_models [--data FOLDER] [--only garch ... | --simulated]
                                     [--sides ours peer nuts]

Each side runs each pair in a process of its own. Ours runs twice: with empty compile caches, and
again with another seed. The peer compiles once before it is timed, and is stopped at a limit. Runs
are kept, so delete benchmarks/results/real-* after a change. `--data` names a folder with the three
tables that corpus/README.md lists; without it those pairs are reported as not run. The peer
cannot run `black_box`, which has no gradient. The side `nuts` runs once with `sampler="nuts"`,
and is set against the default's answer.
"""

import argparse
import json
import logging
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.corpus import ALL, CASES, SIMULATED
from benchmarks.corpus.tables import OTHER_FOLDER

RESULTS = Path(__file__).parent / "results"
PEER_SECONDS = 75


def ours(name: str, path: Path) -> None:
    import pymc_mixbf as mbf

    row = {}
    for seed, caches in [(1, "cold"), (2, "warm"), (2, "warm")]:
        (models, data), started = ALL[name](), time.process_time()
        result = mbf.compare(models, data, random_seed=seed, cores=1, progressbar=False)
        pair = list(models)[::-1]
        row[caches] = time.process_time() - started
        row |= {f"{caches} log_bf": result.log_bf(*pair), f"{caches} mcse": result.mcse(*pair)}
        row["flagged"] = row.get("flagged", 0) + (not result.reliable)
        before, row["backend"] = row.get("backend"), "/".join(result.diagnostics["backend"])
        if before == row["backend"]:  # or else this seed has had to compile, and is run again
            break
    path.write_text(json.dumps(row))


def nuts(name: str, path: Path) -> None:
    import pymc_mixbf as mbf

    (models, data), started = ALL[name](), time.process_time()
    result = mbf.compare(models, data, sampler="nuts", random_seed=3, cores=1, progressbar=False)
    pair = list(models)[::-1]
    row = {"nuts": time.process_time() - started, "nuts flagged": not result.reliable}
    row |= {"nuts log_bf": result.log_bf(*pair), "nuts mcse": result.mcse(*pair)}
    path.write_text(json.dumps(row))


def peer(name: str, path: Path) -> None:
    from benchmarks.peers.methods import compile_for_warp3, warp3_of

    models, data = ALL[name]()
    compile_for_warp3(None, models, data, 0, 1)
    path.write_text(json.dumps({"peer": PEER_SECONDS, "peer stopped": True}))
    signal.setitimer(signal.ITIMER_PROF, PEER_SECONDS)  # which ends the process
    started = time.process_time()
    first, second = warp3_of(models, data, 1).values()
    seconds = time.process_time() - started
    path.write_text(json.dumps({"peer": seconds, "peer log_bf": second - first}))


SIDES = {"ours": ours, "peer": peer, "nuts": nuts}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="")
    parser.add_argument("--only", nargs="*", choices=ALL, default=list(CASES))
    parser.add_argument("--simulated", action="store_const", dest="only", const=list(SIMULATED))
    parser.add_argument("--sides", nargs="*", choices=SIDES, default=["ours", "peer"])
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        logging.disable(logging.WARNING)
        warnings.simplefilter("ignore")
        return SIDES[args.one[0]](args.one[1], Path(args.one[2]))

    RESULTS.mkdir(exist_ok=True)
    rows: dict[str, dict] = {name: {} for name in args.only}
    for name in args.only:
        for side in SIDES:
            path = RESULTS / f"real-{side}-{name}.json"
            if side in args.sides and not path.exists() and (side, name) != ("peer", "black_box"):
                with tempfile.TemporaryDirectory() as caches:
                    empty = {
                        "PYTENSOR_FLAGS": f"base_compiledir={caches}",
                        "NUMBA_CACHE_DIR": caches,
                    }
                    settings = {OTHER_FOLDER: args.data, "OMP_NUM_THREADS": "1"}
                    command = [
                        sys.executable,
                        "-m",
                        "benchmarks.real_models",
                        "--one",
                        side,
                        name,
                        path,
                    ]
                    subprocess.run(
                        command, env=os.environ | settings | (empty if side == "ours" else {})
                    )
            rows[name] |= json.loads(path.read_text()) if path.exists() else {}
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(args.only)
    table["ratio"] = table.get("warm", np.nan) / table.get("peer", np.nan)
    if {"nuts", "warm"} <= set(table):
        error = np.hypot(table["nuts mcse"], table["warm mcse"])
        table["nuts apart"] = (table["nuts log_bf"] - table["warm log_bf"]) / error
    print(table.to_string(float_format="{:.4g}".format, na_rep="-"))
    print(
        "Warm time over the peer's: median {:.2g}, largest {:.2g}".format(
            *table["ratio"].agg(["median", "max"])
        )
    )
    print("A dash was not run. Where the peer was stopped, the ratio is an upper bound.")


if __name__ == "__main__":
    main()
