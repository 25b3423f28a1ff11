"""Times as labels. The files saved/version*_times.nc hold `TIMES`."""

import datetime

import numpy as np
import pandas as pd
from results.outcomes import draws

_PLAGUE = np.array(["1665-06-06", "1665-06-13"], "datetime64[s]")
TIMES = {
    "plague": _PLAGUE,
    "centuries": np.array(["1348-06-24T12:30", "2500-01-01"], "datetime64[s]"),
    "missing": np.array(["1665-06-06", "NaT"], "datetime64[s]"),
    "fine": np.array(["2020-01-01T00:00:00.000000001", "2021-01-01"], "datetime64[ns]"),
    "recent": np.array(["2020-01-01", "2020-01-02"], "datetime64[ns]"),
    "lags": np.array([1, 36], "timedelta64[h]").astype("timedelta64[ns]"),
    "dates": [datetime.date(1665, 6, 6), datetime.date(1, 1, 1)],
    "months": pd.period_range("1665-06", periods=2, freq="M"),
    "zoned": pd.DatetimeIndex(_PLAGUE, tz=datetime.timezone(datetime.timedelta(seconds=-75))),
}
FAR_TIMES = {
    "athens": np.array(["-0429-05-01", "12000-01-01"], "datetime64[s]"),
    "unknown": np.array(["NaT", "NaT"], "datetime64[us]"),
    "ages": np.array([1, 400_000], "timedelta64[D]").astype("timedelta64[s]"),
    "weeks": pd.period_range("1665-06-06", periods=2, freq="W"),
    "early": pd.PeriodIndex([pd.Period(year=y, month=1, freq="M") for y in (65, 541)]),
    "spans": pd.IntervalIndex.from_breaks(_PLAGUE),
}


def dated(times):
    """A posterior with a dimension for each set of times."""
    return draws(x=np.ones((1, 2))).assign_coords({k: (k, v) for k, v in times.items()})
