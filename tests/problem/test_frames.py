"""Frames of polars and pyarrow, and the positions of a buffer in the types that frames give them."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from samples import N, close, sample

import alojax
from alojax import losses, regularizers
from alojax.sklearn import ALORegressor

X, Y = sample(p=3)
COLUMNS, MODEL = dict(zip("abc", X.T, strict=True)), (losses.squared(), regularizers.l1(), [3.0])
STEPS = np.array([0, 1, 2, 4, 7, 8, 11])


@pytest.mark.parametrize("frame", [pl.DataFrame, pa.table])
def test_columns_have_their_names(frame):
    path, want = (alojax.alo_path(table(COLUMNS), Y, *MODEL) for table in (frame, pd.DataFrame))
    assert repr(path) == repr(want)
    close(
        alojax.predict(path, frame({name: column[:5] for name, column in COLUMNS.items()})), alojax.predict(want, X[:5])
    )
    with pytest.raises(ValueError, match="another order"):
        alojax.predict(path, frame(dict(reversed(COLUMNS.items()))))
    with pytest.raises(ValueError, match=r"row 0, column 1 \('b'\)"):
        alojax.alo_path(frame(COLUMNS | {"b": [None, *X[1:, 1]]}), Y, *MODEL)


@pytest.mark.parametrize("frame", [pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "entry",
    [datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1), datetime.timedelta(1), datetime.time(9)],
    ids=repr,
)
def test_dates_are_refused_by_name(frame, entry):
    dated, model = frame(COLUMNS | {"c": [entry] * N}), ALORegressor(*MODEL).fit(pd.DataFrame(COLUMNS), Y)
    path_functions = lambda: alojax.alo_path(dated, Y, *MODEL), lambda: alojax.predict(model.path_, dated)
    for call in (*path_functions, lambda: model.predict(dated), lambda: model.fit(dated, Y)):
        with pytest.raises(ValueError, match="X's column 'c' holds dates or durations"):
            call()


@pytest.mark.parametrize(
    ("positions", "radius"),
    [
        ((20 * STEPS - 110).astype(np.int8), np.int8(40)),
        ((5000 * STEPS - 30_000).astype(np.int16)[:, None], 10_000),
        (pd.array(20 * STEPS - 110, "Int8"), 40),
        (STEPS.astype(np.uint64) + 2**63, 2),
        ((STEPS - 6) * 10**18, 2e18),
        ([datetime.timedelta(hours=int(step)) for step in STEPS], datetime.timedelta(hours=2)),
        (list(pd.to_timedelta(STEPS, "D")), np.timedelta64(2, "D")),
        (pd.to_timedelta(STEPS, "ns"), pd.Timedelta(2, "ns")),
        (pl.DataFrame({"day": STEPS.astype("M8[D]")}), datetime.timedelta(2)),
        (pl.Series(STEPS.astype("m8[ms]")), datetime.timedelta(milliseconds=2)),
        (pd.period_range("2020-11", periods=12, freq="M")[STEPS], 2),
        (pd.period_range("2020-11", periods=12, freq="2M")[STEPS], 2),
        (pd.Series(pd.period_range("2020-11", periods=12, freq="M")[STEPS]), pd.offsets.MonthEnd(2)),
        (pd.period_range("2020-11-02", periods=12, freq="W")[STEPS], pd.Timedelta(days=14)),
    ],
)
def test_positions_of_any_type(positions, radius):
    want = [np.flatnonzero(abs(STEPS - step) > 2).tolist() for step in STEPS]
    assert [train.tolist() for train, _ in alojax.buffered(positions, radius)] == want


@pytest.mark.parametrize(
    ("positions", "radius", "message"),
    [
        (pd.PeriodIndex(["2020-01", None], freq="M"), 1, "missing values, but has NaT at index 1"),
        ([datetime.timedelta(1), None], datetime.timedelta(1), "missing values"),
        ([pd.Period("2020", "Y"), pd.Period("2020-01", "M")], 1, "periods of different lengths"),
        (pd.period_range("2020-01", periods=3, freq="M"), pd.offsets.YearEnd(), "radius must be numeric"),
    ],
)
def test_positions_that_are_refused(positions, radius, message):
    with pytest.raises(ValueError, match=message):
        alojax.buffered(positions, radius)
