"""Frames of other libraries give what pandas' own do."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxmar as jm
from jaxmar.data.dataset import Dataset
from jaxmar.data.inputs.panels import Panel
from tests.helpers import t_series

DATES = pd.date_range("2010-01-01", periods=60, freq="MS", name="date", unit="us")
WIDE = pd.DataFrame({"A": t_series([0.3], [0.8], 3, 60), "B": t_series([0.6], [0.2], 3, 60)}, DATES)
Y = WIDE["A"]
NIXTLA = WIDE.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")


def in_arrow_types(frame):
    return frame.reset_index().convert_dtypes(dtype_backend="pyarrow").set_index("date")


FRAMES = {
    "polars": lambda frame: pl.from_pandas(frame.reset_index()),
    "polars dates": lambda frame: pl.from_pandas(frame.reset_index()).cast({"date": pl.Date}),
    "polars text": lambda frame: pl.read_csv(frame.to_csv().encode()),
    "polars lazy": lambda frame: pl.from_pandas(frame.reset_index()).lazy(),
    "pyarrow": pa.Table.from_pandas,
    "xarray": xr.DataArray,
    "xarray turned": lambda frame: xr.DataArray(frame).T,
    "xarray dataset": lambda frame: frame.to_xarray().assign_coords(unit="USD"),
    "Arrow types": in_arrow_types,
    "Arrow dates": lambda frame: frame.set_axis(frame.index.astype("date32[pyarrow]")),
    "two levels": lambda frame: pd.concat({"Close": frame}, axis=1),
    "two levels, reset": lambda frame: pd.concat({"Close": frame}, axis=1).reset_index(),
    "a column of dates": lambda frame: frame.reset_index(),
}


def dataset(y, exog=None, several=False):
    return Dataset.of(y, exog, None, several=several)


def assert_same(found, expected):
    assert list(found.index) == list(expected.index)
    assert_allclose(found, expected)


@pytest.mark.parametrize("convert", FRAMES.values(), ids=FRAMES)
def test_every_frame_gives_its_dates_and_its_series(convert):
    assert_same(dataset(convert(WIDE[["A"]])).y, Y)
    both = dataset(convert(WIDE), several=True)
    assert_same(both.y, WIDE)
    assert both.names == ["A", "B"]
    panel = Panel.of(convert(WIDE), None, None, None)
    for series in (panel.series(), panel.unchecked_series()):
        assert list(series) == ["A", "B"]
        assert_same(series["B"], WIDE["B"])
    with pytest.raises(ValueError, match="not in increasing order"):
        dataset(convert(WIDE[["A"]][::-1]))


@pytest.mark.parametrize("convert", FRAMES.values(), ids=FRAMES)
def test_regressors_and_new_rows_are_matched_by_date(convert):
    x = WIDE[["B"]]
    data = dataset(Y[:50], convert(x[:50]))
    assert_same(data.extended(convert(WIDE[["A"]][48:55]), convert(x[45:])).exog, x[:55])
    assert_allclose(data.future_exog(convert(x[50:]), 3), x)
    with pytest.raises(ValueError, match="different indexes"):
        dataset(Y[:50], convert(x[1:51]))
    with pytest.raises(ValueError, match="where the forecast needs one"):
        data.future_exog(convert(x[52:]), 3)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_the_names_of_prophet_and_nixtla(convert):
    assert_same(dataset(convert(NIXTLA[:60])).y, Y)
    assert_same(dataset(convert(NIXTLA[["ds", "y"]][:60])).y, Y)
    assert_same(dataset(convert(NIXTLA), several=True).y, WIDE)
    with pytest.raises(ValueError, match=r"'unique_id' tells apart.*fit_panel"):
        dataset(convert(NIXTLA))
    renamed = NIXTLA.set_axis(["d", "i", "v"], axis=1)
    for panel in (Panel.of(convert(NIXTLA), *[None] * 3), Panel.of(convert(renamed), *"idv")):
        assert_same(panel.series()["B"], WIDE["B"])
        assert_same(panel.unchecked_series()["B"], WIDE["B"])


def test_what_has_no_dates_is_taken_in_order():
    x = WIDE["B"].to_numpy()
    for exog in (pl.Series(x), pl.DataFrame({"x": x}), pa.chunked_array([x]), xr.DataArray(x)):
        assert_allclose(dataset(Y, exog).exog.iloc[:, 0], x)
    frame = WIDE.rename_axis("ds").reset_index()
    assert_same(dataset(frame[["ds", "A"]], frame[["B"]]).exog, WIDE[["B"]])


def test_a_column_of_time_is_never_a_series():
    yearly = WIDE.set_axis(pd.Index(range(1960, 2020), name="year"))
    for data, index in [
        (pa.Table.from_pandas(WIDE.to_period("M")), DATES.to_period("M")),
        (pa.Table.from_pandas(WIDE.set_axis(np.arange(60) ** 2)), np.arange(60) ** 2),
        (pl.from_pandas(yearly.reset_index()), yearly.index),
        (xr.DataArray(yearly).T, yearly.index),
        (NIXTLA.set_index("ds"), DATES),
        (NIXTLA.set_index("unique_id"), DATES),
    ]:
        assert_same(dataset(data, several=True).y, WIDE.set_axis(index))


def test_time_zones_decimals_and_nulls():
    y = Y.round(2).tz_localize("Asia/Tokyo")
    y.iloc[0] = np.nan
    frame = pl.from_pandas(y.reset_index()).cast({"A": pl.Decimal(12, 2)})
    for data in (frame, frame.to_arrow(), frame.to_pandas(use_pyarrow_extension_array=True)):
        found = dataset(data).y
        assert str(found.index.tz) == "Asia/Tokyo"
        assert_same(found, y[1:])


def test_a_time_coordinate_need_not_be_the_index():
    array = xr.DataArray(Y.to_numpy(), {"time": ("row", DATES)}, "row")
    assert_same(dataset(array).y, Y)
    with pytest.raises(ValueError, match="has the dimensions"):
        dataset(array.expand_dims({"a": 2, "b": 2}))


def test_levels_that_both_vary_are_joined():
    frame = pd.concat({"Close": WIDE, "Open": WIDE + 1}, axis=1)
    assert dataset(frame, several=True).names == ["Close/A", "Close/B", "Open/A", "Open/B"]


def test_dates_never_become_numbers():
    for values in (FRAMES["polars"](WIDE), DATES.to_numpy()):
        with pytest.raises(ValueError, match="leave out the dates"):
            jm.estimate_var(values, 1)
    with pytest.raises(ValueError, match="holds dates"):
        jm.fit_panel(FRAMES["polars"](WIDE.assign(released=DATES)))


def test_a_fit_a_panel_and_a_forecast():
    frame = FRAMES["polars"](WIDE[["A"]])
    fit = jm.fit_mar(frame[:57], 1, 0)
    assert_allclose(fit.params, jm.fit_mar(Y[:57], 1, 0).params)
    forecast = fit.get_forecast(2)
    assert_same(forecast.crps(frame), forecast.crps(Y))
    given = fit.get_forecast(2, given=frame[57:58]).median()
    assert_allclose(given[DATES[57]], Y.iloc[57])
    table = jm.fit_panel(pl.from_pandas(NIXTLA), 1, 0)
    assert table.index.name == "unique_id"
    assert_allclose(table["phi1"], jm.fit_panel(WIDE, 1, 0)["phi1"])
