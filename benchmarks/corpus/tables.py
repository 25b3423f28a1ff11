"""The corpus's data. README.md says where each table is published."""

import os
from pathlib import Path

import pandas as pd

OTHER_FOLDER = "MIXBF_CORPUS_DATA"  # the variable that names the folder of the tables not kept here


def read(name: str) -> pd.DataFrame:
    for folder in filter(None, [Path(__file__).parent / "data", os.environ.get(OTHER_FOLDER)]):
        if (path := Path(folder) / f"{name}.csv").exists():
            return pd.read_csv(path)
    raise FileNotFoundError(
        f"{name}.csv is not kept in this project: see benchmarks/corpus/README.md"
    )


def standard(x):
    return (x - x.mean(0)) / x.std(0)
