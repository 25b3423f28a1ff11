"""NUTS on the hypermodel against nutpie on each model with a bridge, in CPU seconds on one core.

    python -m benchmarks.nuts [--seeds 3]

Both take 4 chains of 1,000 draws after 1,000 of tuning. The first seed fills any compile caches
that are empty, and is reported apart.
"""

import argparse
import logging
import time

import numpy as np
import pandas as pd
import pymc as pm

import pymc_mixbf as mbf
from benchmarks.corpus import series
from benchmarks.peers.methods import warp3_of
from tests.reference.catalogue import problem


def regressions(*sizes: int):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, max(sizes)))
    y = x[:, 0] / 2 + rng.normal(size=200)

    def regression(size):
        def model(y):
            mean = pm.Normal("a") + x[:, :size] @ pm.Normal("b", 0, 0.5, shape=size)
            pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)

        return model

    return {f"{size} slopes": regression(size) for size in sizes}, y


def autoregressions():
    def order(lags):
        def model(y):
            rho, start = pm.Normal("rho", 0, 0.5, shape=lags), pm.Normal.dist(0, 2)
            pm.AR("y", rho, pm.HalfNormal("sigma", 2), init_dist=start, observed=y)

        return model

    return {f"AR({lags})": order(lags) for lags in (1, 4)}, series.garch()[1]


PROBLEMS = {
    "pines": lambda: problem("pines")[:2],
    "pima": lambda: problem("pima")[:2],
    "four regressions": lambda: regressions(1, 2, 3, 4),
    "18 slopes": lambda: regressions(12, 18),
    "autoregressions": autoregressions,
    "garch": series.garch,
}


def timed(function, *args, **kwargs):
    started = time.process_time()
    return function(*args, **kwargs), time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="*", choices=PROBLEMS, default=list(PROBLEMS))
    args, rows = parser.parse_args(), {}
    logging.disable(logging.WARNING)
    for name in args.only:
        models, data = PROBLEMS[name]()
        options = {"sampler": "nuts", "cores": 1, "progressbar": False}
        ours = [
            timed(mbf.compare, models, data, random_seed=s, **options) for s in range(args.seeds)
        ]
        peer = [timed(warp3_of, models, data, seed)[1] for seed in range(args.seeds)]
        warm, peer_warm = np.mean([seconds for _, seconds in ours[1:]]), np.mean(peer[1:])
        rows[name] = {
            "first": ours[0][1],
            "peer first": peer[0],
            "warm": warm,
            "peer warm": peer_warm,
            "ratio": warm / peer_warm,
            "mcse": max(result.matrix(errors=True).max(axis=None) for result, _ in ours),
            "flagged": sum(not result.reliable for result, _ in ours),
        }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.2g}".format))


if __name__ == "__main__":
    main()
