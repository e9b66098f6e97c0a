import pandas as pd
import pytest

from jaxmar.data.dates.future import future_index


def dates(*texts):
    return pd.to_datetime(list(texts))


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.date_range("2020-01-31", periods=3, freq="ME"), dates("2020-04-30", "2020-05-31")),
        (dates("2020-01-01", "2020-04-01", "2020-07-01"), dates("2020-10-01", "2021-01-01")),
        (dates("2019-11-15", "2019-12-16", "2020-01-15"), dates("2020-02-17", "2020-03-16")),
        (dates("2021-03-31", "2021-04-30", "2021-05-28"), dates("2021-06-30", "2021-07-30")),
        (
            dates("2020-12-22", "2020-12-23", "2020-12-24", "2020-12-31", "2021-01-01"),
            dates("2021-01-04", "2021-01-05"),
        ),
        (
            dates("2020-12-04", "2020-12-11", "2020-12-18", "2021-01-01"),
            dates("2021-01-08", "2021-01-15"),
        ),
        (
            pd.period_range("2020Q3", periods=2, freq="Q"),
            pd.period_range("2021Q1", periods=2, freq="Q"),
        ),
        (pd.Index([1990, 1995, 2000]), [2005, 2010]),
        (pd.RangeIndex(3), [3, 4]),
        (pd.Index(["a", "b"]), [2, 3]),
    ],
    ids=[
        "set",
        "inferred",
        "the 15th, or the Monday after",
        "last trading day",
        "trading days",
        "weeks",
        "periods",
        "years",
        "range",
        "text",
    ],
)
def test_an_index_is_continued_at_its_own_pace(index, expected):
    assert list(future_index(index, 2)) == list(expected)
