"""The data of O'Neill and Kypraios's examples and of the manual's, each as a DataFrame."""

from importlib.resources import files as _files

import pandas as _pd

__all__ = ["bem2011", "gastroenteritis", "pima", "pines", "puzzles", "tecumseh"]


def _read(name: str) -> _pd.DataFrame:
    with (_files(__name__) / f"{name}.csv").open(encoding="utf-8") as file:
        return _pd.read_csv(file)


def pines() -> _pd.DataFrame:
    """Example 1: `strength`, `density` and resin-`adjusted_density` of 42 radiata pines.

    From Williams (1959), *Regression Analysis*.
    """
    return _read("pines")


def pima() -> _pd.DataFrame:
    """Example 2: `diabetes` (0 or 1) and seven covariates of 532 Pima women.

    From Smith et al. (1988): the complete records, as in R's MASS.
    """
    return _read("pima")


def gastroenteritis() -> _pd.DataFrame:
    """Example 5: `cases` detected on each `day` of an outbreak among 89 people.

    From Britton and O'Neill (2002). The paper takes the case on day 0 as the start of the
    outbreak and analyses the other 27.
    """
    return _pd.DataFrame({"day": range(8), "cases": [1, 0, 4, 2, 3, 3, 10, 5]})


def tecumseh() -> _pd.DataFrame:
    """Influenza in 287 households: how many of each `size` (columns) had so many `infected` (rows).

    A(H3N2) in Tecumseh, Michigan, 1977-78. The size counts those who were susceptible. From Addy,
    Longini and Haber (1991), as tabled by Toni and Stumpf (2010).
    """
    rows = [[66, 13], [87, 14, 4], [25, 15, 4, 4], [22, 9, 9, 3, 1], [4, 4, 1, 1, 1, 0]]
    table = _pd.DataFrame({len(row) - 1: row + [0] * (6 - len(row)) for row in rows})
    return table.rename_axis(index="infected", columns="size")


def puzzles() -> _pd.DataFrame:
    """The time `RT` that each of 12 children (`ID`) took over puzzles of each `shape` and `color`.

    From Hays (1994), *Statistics*, as in R's BayesFactor.
    """
    return _read("puzzles").astype({"ID": str})


def bem2011() -> _pd.DataFrame:
    """Cohen's `d` and its standard error `se` in nine experiments on precognition.

    From Bem (2011), as R's RoBMA tables them.
    """
    return _read("bem2011")
