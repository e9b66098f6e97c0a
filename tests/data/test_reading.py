import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmar as jm
from jaxmar.data import cells

DOWNLOADS = pd.read_csv("tests/reference/downloads.csv")


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, *arguments, **options):
        (tmp_path / "data.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return jm.read_series(tmp_path / "data.csv", *arguments, **options)

    return write_and_read


@pytest.mark.parametrize("row", list(DOWNLOADS.itertuples()), ids=list(DOWNLOADS["file"]))
def test_real_downloads(real_data, row):
    series = jm.read_series(
        real_data / "downloads" / row.file, None if pd.isna(row.column) else row.column
    )
    values = series.dropna()
    assert (len(values), series.isna().sum()) == (row.values, row.empty)
    assert list(values.index[[0, -1]].strftime("%Y-%m-%d")) == [row.first_date, row.last_date]
    assert_allclose(
        [values.iloc[0], values.iloc[-1], values.sum()], [row.first, row.last, row.sum], atol=1e-4
    )


NUMBERS = ["{!r}", "{:.2f}", "{:,.2f}", "${:,.2f}", "{:.2f} €", "{:.2f}%", "{:.8E}"]
DATES = [
    "%Y-%m-%d",
    "%m/%d/%Y",
    "%d/%m/%Y",
    "%d.%m.%Y",
    "%b %d, %Y",
    "%d-%b-%y",
    "%Y%m%d",
    "%Y-%m-%dT00:00:00Z",
]


@settings(max_examples=150)
@given(st.data())
def test_random_tables_in_random_dialects(tmp_path_factory, data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    generator, dates = (
        np.random.default_rng(data.draw(st.integers(0, 99))),
        pd.bdate_range("2019-12-02", periods=30),
    )
    values = (generator.normal(size=(30, 2)) * pick(1, 1e4)).round(2)
    values[generator.integers(30), 1] = np.nan
    number, form, blank, marks = (
        pick(*NUMBERS),
        pick(*DATES),
        pick("", ".", "null", "#N/A"),
        pick(".,", ",.", ", "),
    )

    def show(x):
        return blank if np.isnan(x) else number.format(x).translate(str.maketrans(".,", marks))

    rows = [
        [date.strftime(form), *map(show, row)]
        for date, row in zip(dates, values.tolist(), strict=True)
    ]
    header = [
        *pick([], [["Prices, in 2020"], []]),
        ["Date", "Open", "Clôture"],
        *pick([], [["", "USD", "USD"]]),
    ]
    table, text = header + rows[:: pick(1, -1)] + pick([], [[], ["Source: made up"]]), io.StringIO()
    csv.writer(
        text,
        delimiter=pick(*",;\t|"),
        lineterminator=pick("\n", "\r\n"),
        quoting=pick(csv.QUOTE_ALL, csv.QUOTE_MINIMAL),
    ).writerows(table)
    path = tmp_path_factory.getbasetemp() / "random.csv"
    path.write_bytes(
        text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"))
    )
    frame = jm.read_series(path, ["CLÔTURE", "open"])
    assert list(frame) == ["Clôture", "Open"]
    assert list(frame.index) == list(dates)
    assert_allclose(frame, values[:, ::-1])


@pytest.mark.parametrize(
    ("text", "second_date", "values"),
    [
        ("sep=;\nd;x\n2020M01;1,5\n2020M02;2", "2020-02-01", [1.5, 2]),
        ("2020Q1,(1.5)\n2020Q2,\u22122", "2020-04-01", [-1.5, -2]),
        ("Year,x\n2020,2\n2019,1", "2020-01-01", [1, 2]),
        ("year,month,x\n2020,2,2\n2020,1,1", "2020-02-01", [1, 2]),
        ("date,x\n43831,1\n43832,2", "2020-01-02", [1, 2]),
        ("date  x\n2020-01-01 09:00  1.5\n2020-01-01 10:00  2", "2020-01-01 10:00", [1.5, 2]),
        ("d,x\n2020-03-06 00:00:00-05:00,1\n2020-03-09 00:00:00-04:00,2", "2020-03-09", [1, 2]),
        ("d,x\n12/31/65,1.234\n1/3/66,2.345\nTotal,3.579", "1966-01-03", [1.234, 2.345]),
        ("price\n1,5\n\n2,25\n3", None, [1.5, np.nan, 2.25, 3]),
        ("1.5\n2.5\n", None, [1.5, 2.5]),
        ("x\n1 234,5\n2 000,0", None, [1234.5, 2000]),
    ],
)
def test_other_layouts(read, text, second_date, values):
    series = read(text, "x" if "month" in text else None)
    assert_allclose(series, values)
    assert series.index[1] == (1 if second_date is None else pd.Timestamp(second_date))


@pytest.mark.parametrize(
    ("text", "remedy", "values"),
    [
        ("d,x\n01/02/2020,1\n02/01/2020,2", {"dayfirst": True}, [2, 1]),
        ('d,x\n2020-01-01,"1,234"\n2020-01-02,"2,345"', {"decimal": "."}, [1234, 2345]),
        ("d;x\n2020-01-01;1.234\n2020-01-02;2.345", {"decimal": ","}, [1234, 2345]),
        ("d,x,y\n2020-01-01,1,3\n2020-01-02,2,4", {"columns": "Y"}, [3, 4]),
        ("1,5\n2,5", {"sep": ";"}, [1.5, 2.5]),
    ],
)
def test_an_ambiguous_file_names_the_argument_that_settles_it(read, text, remedy, values):
    with pytest.raises(ValueError, match=f"{next(iter(remedy))}="):
        read(text)
    assert_allclose(read(text, **remedy), values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("d,x\n2020-01-01,1\n2020-01-01,2", "duplicate dates: 2020-01-01"),
        ("d,x\n2020-01-01,1\n2020-02-31,2", "Line 3 has '2020-02-31'"),
        ("d,x\n2020-01-01,1\n,2\n2020-01-03,3", "Line 3 has numbers"),
        ("d,x\n2020-01-01,1\n2020-01-02,2\n2020-0l-03,3", "Line 4 has numbers"),
        ("d,x\n2020-01-01,1\n2020-01-02,oops\n2020-01-03,3", "Line 3 has 'oops'"),
        ("d;x\n2020-01-01;1.5\n2020-01-02;2,5", "Line 3 has '2,5'"),
        ("d,x\n2020-01-01,1,5\n2020-01-02,2,5", "more fields"),
        ("when,x\n2020W02,1\n2020W01,2", "not a date in a known form"),
        ("", "is empty"),
        ("d,x\n", "No column of numbers"),
        (b"d,x,note\n2020-01-01,1,a\0b\n2020-01-02,2,cd", "NUL"),
        ("<html>1</html>", "HTML"),
        (b"\x89PNG\x01\x02\x03", "not text"),
        (b"PK\x03\x04 cut short", "Excel"),
    ],
)
def test_a_faulty_file_is_refused_with_the_place(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_workbooks_and_resampling(tmp_path, monkeypatch):
    frame = pd.DataFrame(
        {"Close": np.arange(60.0)}, pd.date_range("2020-01-01", periods=60, name="Date")
    )
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        frame.to_excel(book, sheet_name="One", startrow=2, startcol=1)
        (2 * frame).to_excel(book, sheet_name="Two")
    with pytest.raises(ValueError, match="sheet="):
        jm.read_series(path)
    assert jm.read_series(path, sheet="one").to_dict() == frame["Close"].to_dict()
    assert jm.read_series(path, sheet="Two", resample="month").tolist() == [60, 118]
    assert jm.read_series(path, sheet="One", resample="month", how="mean").tolist() == [15, 45]
    monkeypatch.setattr(cells, "MAX_FILE_BYTES", 100)
    with pytest.raises(ValueError, match="more than"):
        jm.read_series(path)
