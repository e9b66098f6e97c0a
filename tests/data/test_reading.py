import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmar as jm
from jaxmar.data.files import packing
from jaxmar.data.files.clean import clean_table
from jaxmar.data.files.table import Request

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
        ("x\n\uff11\uff0e\uff15\n\uff0d\uff12", None, [1.5, -2]),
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
        ("when,x\n2020#02,1\n2020#01,2", "not a date in a known form"),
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
    monkeypatch.setattr(packing, "MAX_FILE_BYTES", 100)
    with pytest.raises(ValueError, match="more than"):
        jm.read_series(path)


DAYS, MONTHS = (
    pd.date_range("2024-01-02", periods=4),
    pd.date_range("2020-09", periods=4, freq="MS"),
)
VALUES = [10.5, 11.25, 9.75, 10.0]


@pytest.mark.parametrize(
    ("name", "column", "dates"),
    [
        ("angle_headers.txt", "<CLOSE>", DAYS),
        ("epoch_open_time.csv", "close", DAYS),
        ("epoch_no_header.csv", "column3", DAYS),
        ("stata.dta", None, DAYS),
        ("date_and_time_columns.csv", 1, pd.date_range("2024-01-02 09:00", periods=4, freq="h")),
        ("year_dot_month.csv", None, MONTHS),
        ("year_quarter.csv", None, pd.date_range("2020", periods=4, freq="QS")),
        ("dates_across.csv", "North", MONTHS + pd.offsets.MonthEnd()),
    ],
)
def test_awkward_files(real_data, name, column, dates):
    series = jm.read_series(real_data / "awkward" / name, column)
    assert series.to_dict() == dict(zip(dates, VALUES, strict=True))


def lines(form, dates):
    return "".join(
        form.format(d=d, x=x, s=d.value // 10**9, q=d.quarter) + "\n"
        for d, x in zip(dates, VALUES, strict=True)
    )


QUARTERS, HOURS = (
    pd.date_range("2019-07", periods=4, freq="QS"),
    DAYS[0] + pd.to_timedelta([9, 9.5, 10, 33], "h"),
)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("header", "form", "dates"),
    [
        ("<TICKER>;<DATE>;<TIME>;<CLOSE>", "A;{d:%Y%m%d};{d:%H%M%S};{x}", HOURS),
        ("Day,Hour,Price", "{d:%d.%m.%Y},{d:%H:%M},{x}", HOURS),
        ("price,close_time", "{x},{s}000000", DAYS),
        ("", "{s}\t{x}", DAYS),
        ("", "{d:%Y%m%d};{x}", DAYS),
        ("x,when", "{x},{d:%Y%m}", MONTHS),
        ("Month,Year,Price", "{d.month},{d:%Y},{x}", MONTHS),
        ("Year,Period,Price", "{d:%Y},M{d:%m},{x}", MONTHS),
        ("Year,Name,Price", "{d:%Y},{d:%b},{x}", MONTHS),
        ("year,month,day,x", "{d:%Y},{d.month},{d.day},{x}", DAYS),
        ("Year,Qtr,Price", "{d:%Y},{q},{x}", QUARTERS),
        ("", "North,{d:%Y},{q},{x}", QUARTERS),
        ("Date;P", "{d:%Y},{d:%m};{x}", MONTHS),
    ],
)
def test_dates_that_are_numbers_or_come_in_parts(read, header, form, dates, step):
    series = read("\n".join([header, *lines(form, dates).splitlines()[::step]]))
    assert series.to_dict() == dict(zip(dates, VALUES, strict=True))


def test_years_that_run_across(read):
    text = "Source: made up\nid,Country,2001,2002,2003,2004\n7,Here,1,2,,4\n8,There,5,6,7,8"
    frame = read(text, ["there", "here"])
    assert list(frame.index.year) == [2001, 2002, 2003, 2004]
    assert_allclose(frame.T, [[5, 6, 7, 8], [1, 2, np.nan, 4]])


@pytest.mark.parametrize("form", ["{d:%Y%m},{x}", "{d:%Y-%m},{x}"])
def test_a_second_table_is_named_and_a_declared_code_is_missing(read, form):
    text = "Missing values: -999\n,A\n" + lines(form, MONTHS).replace("11.25", "-999")
    with pytest.warns(UserWarning, match="Another table starts at line 8"):
        series = read(text + "\nBy year\n,A\n2020,41.5\n")
    assert list(series.index) == list(MONTHS)
    assert_allclose(series, [10.5, np.nan, 9.75, 10])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,d,x\n" + "".join(lines(name + ",{d},{x}", DAYS) for name in "AB"), "'t' tells apart"),
        ("year,x\n2020,oops\n2021,1\n2022,2\n2023,3\n,6", "Line 2 has 'oops'"),
        ("x\n20240102\n20240103\n20240104", "holds dates"),
        (b"\x1f\x8b\x08\x00\x00\x00\x01\x02", "cannot be read as a gzip file"),
        (b"\x7fELF\x02\x01\x01", "binary file of an unknown kind"),
        (b"<stata_dta>cut short", "Stata"),
    ],
)
def test_more_faulty_files(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def old_workbook(values):
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet, dated = book.add_sheet("prices"), xlwt.easyxf(num_format_str="dd/mm/yyyy")
    for place, value in values.items():
        sheet.write(*place, value, *[dated] * isinstance(value, pd.Timestamp))
    book.save(file)
    return file.getvalue()


def test_an_old_workbook_whole_and_cut_short(read):
    rows = [("Date", "Close"), *zip(DAYS, VALUES, strict=True)]
    content = old_workbook({(i + 2, j): row[j] for i, row in enumerate(rows) for j in (0, 1)})
    assert read(content).to_dict() == dict(zip(DAYS, VALUES, strict=True))
    with pytest.raises(ValueError, match="cannot be read as an Excel workbook"):
        read(content[:1500])


def test_oversized_files_are_refused_before_they_are_read(read, tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["Z900000"] = 1, 2
    book.save(tmp_path / "book.xlsx")
    monkeypatch.delattr(pd, "read_excel")
    with pytest.raises(ValueError, match="reaches to row 900,000 and column 26"):
        jm.read_series(tmp_path / "book.xlsx")
    with pytest.raises(ValueError, match="reaches to row 60,001 and column 256"):
        read(old_workbook({(0, 0): 1, (60_000, 255): 2}))
    with pytest.raises(ValueError, match="more than 10,000,000 lines"):
        read("1\n" * 10_100_000)


def test_control_characters_do_not_reach_the_terminal(read):
    assert read("d,\x1b[2Jx\n2020-01-01,1\n2020-01-02,2").name == "\ufffd[2Jx"


@pytest.mark.parametrize(
    ("last", "is_clean"),
    [
        ("2030-01-01,5,NA", True),
        ("2030-01-01,5,$3", False),
        ("2030-01-01,5,inf", False),
        ("2030-01-01,5,3,4", False),
        ("2030-01-01 00:00:00+01:00,5,3", False),
        ("2000-01-01,5,3", False),
        ("Total,5,3", False),
    ],
)
def test_the_fast_way_to_read_gives_what_the_careful_one_does(read, last, is_clean):
    values = np.random.default_rng(0).lognormal(size=(700, 2))
    frame = pd.DataFrame(values, pd.date_range("2000", periods=700, name="Date"), ["a", "b"])
    text = frame[::-1].to_csv() + last

    def outcome(**options):
        try:
            return read(text, "B", **options).to_csv(float_format=repr)
        except ValueError as error:
            return str(error)

    assert outcome() == outcome(sep=",")
    assert (clean_table(text.encode(), Request(["B"])) is not None) == is_clean


@pytest.mark.parametrize(
    ("text", "column", "values"),
    [
        (
            "Date,Mar 2024,Jun 2024,Sep 2024\n20240102,1,5,6\n20240103,2,7,8\n20240104,3,9,9",
            0,
            [1, 2, 3],
        ),
        ("Year,2030,2031,2032,2033\n2018,1,5,5,5\n2019,2,6,6,6\n2020,3,7,7,7", "2030", [1, 2, 3]),
        ("o,h,l,c\n1851,1852,1853,1854\n1851,1852,1851,1852", "c", [1854, 1852]),
        ("price,sales data\n1.5,30500\n2.5,12000\n3.5,21000", "price", [1.5, 2.5, 3.5]),
        ("p,Supply\n1.5,500000000\n2.5,499992800\n3.5,499985600", "p", [1.5, 2.5, 3.5]),
        ("price\n1850\n1851\n1851\n1850", None, [1850, 1851, 1851, 1850]),
        ("Gold 999.9 (no data on holidays)\nd,x\n2020-01-01,999.9\n2020-01-02,1", "x", [999.9, 1]),
        ("Range -5 to 5. Missing values are NA\nd,x\n2020-01-01,-5\n2020-01-02,1", "x", [-5, 1]),
        ("Year,P\n2018,1\n2019,2\n2020,3\n\n1,Provisional figure", "P", [1, 2, 3]),
    ],
)
def test_what_only_resembles_dates_or_codes_is_left_as_it_is(read, text, column, values):
    assert_allclose(read(text, column), values)


@pytest.mark.parametrize(
    "text",
    [
        "d,s,t,P\n2024-01-02,A,16:01,1\n2024-01-02,B,16:03,9\n"
        "2024-01-03,A,16:02,2\n2024-01-03,B,16:05,8",
        "Year,Region,P\n2020,1,1.5\n2020,2,20.5\n2021,1,1.6\n2021,2,21.5",
    ],
)
def test_stacked_series_are_not_merged(read, text):
    with pytest.raises(ValueError, match="tells apart"):
        read(text, "P")


def test_a_column_that_starts_late_keeps_its_position(read):
    frame = pd.DataFrame({"A": np.nan, "B": 2.5}, pd.date_range("2000", periods=2000, name="Date"))
    frame.iloc[-1, 0] = 1.5
    assert read(frame.to_csv(), 0).name == "A"
