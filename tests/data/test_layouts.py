"""The layouts of statistical offices, East Asian files, and packed ones."""

import gzip
import io
import json
import re
import warnings
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmar as jm
from jaxmar.cli import job
from jaxmar.cli.arguments import parser
from jaxmar.data.files import layouts, packing

VALUES = [10.5, 11.25, 9.75, 10.0]
DAYS = pd.date_range("2024-01-02", periods=4)
MONTHS = pd.date_range("2020-09", periods=4, freq="MS")
YEARS = pd.date_range("2017", periods=4, freq="YS")
HALVES = pd.date_range("2019", periods=4, freq="6MS")
QUARTERS = pd.date_range("2020-07", periods=4, freq="QS")
PLAIN = "Date,Close\n" + "".join(f"{d:%F},{x}\n" for d, x in zip(DAYS, VALUES, strict=True))


def months(first, count):
    return pd.Series(np.arange(count) + 1.5, pd.date_range(first, periods=count, freq="MS"))


def on(dates):
    return pd.Series(VALUES, pd.DatetimeIndex(dates))


def rows(form, dates):
    return "".join(form.format(d=d, x=x) + "\n" for d, x in zip(dates, VALUES, strict=True))


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def assert_same(series, expected):
    assert list(series.index) == list(expected.index)
    assert_allclose(series, expected)


def on_the_command_line(path, *flags):
    return parser().parse_args(["forecast", str(path), *flags])


@pytest.fixture
def write(tmp_path):
    def written(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return written


FLAGGED = on(MONTHS).reindex(MONTHS.insert(0, pd.Timestamp("2020-08")))
AWKWARD = [
    ("flags_across.tsv", "M,I15,AA", FLAGGED, None),
    ("flags_down.csv", "price", FLAGGED, None),
    ("decimal.parquet", "price", on(DAYS), None),
    ("era_dates.csv", "1年", on(["2019-04-25", "2019-04-26", "2019-05-07", "2019-05-08"]), None),
    ("sdmx_years.csv", "OBS_VALUE", on(YEARS), None),
    ("time_stamp_line.csv", "架空の金利", months("2019", 24), None),
    ("dates_for_each.csv", "1", on(DAYS), None),
    ("half_years_late.csv", None, months("1994", 324), "half-years are left out"),
    ("half_years.txt", None, on(HALVES), None),
    ("annual_average_m13.csv", None, on(MONTHS.shift(2)), "averages"),
    ("annual_average_q05.csv", None, on(QUARTERS), "averages"),
    ("years_quarters_months.csv", None, on(MONTHS), "quarters and years"),
    ("year_by_month.csv", None, months("2019", 26), "Annual"),
    ("shift_jis.csv", "終値", on(DAYS), None),
    ("euc_kr.csv", "종가", on(DAYS), None),
    ("gbk.csv", "收盘价", on(MONTHS), None),
    ("packed.csv.gz", None, on(DAYS), None),
    ("packed.zip", None, on(DAYS), None),
    ("records.json", None, on(DAYS), None),
    ("period_index.parquet", None, on(MONTHS), None),
]


@pytest.mark.parametrize(
    ("name", "column", "expected", "note"), AWKWARD, ids=[row[0] for row in AWKWARD]
)
def test_awkward_files_in_python_and_on_the_command_line(
    real_data, capsys, name, column, expected, note
):
    path = real_data / "awkward" / name
    with warnings.catch_warnings() if note is None else pytest.warns(UserWarning, match=note):
        assert_same(jm.read_series(path, column), expected)
    options = on_the_command_line(path, *([] if column is None else ["--column", column]))
    assert_same(job.read(options).iloc[:, 0], expected)
    printed = capsys.readouterr().err
    assert note in printed if note else not printed


def test_the_manual_lists_every_recogniser():
    with open("docs/files.md", encoding="utf-8") as page:
        manual = page.read().casefold()
    for recogniser in layouts.RECOGNISERS:
        assert f"| {recogniser.__name__.replace('_', ' ')} |" in manual


@pytest.mark.parametrize("flag", [" p", " bep", "p", "E", " (P)", "(r)", " [e]", "*", " e@N"])
def test_a_flag_leaves_its_number(write, flag):
    path = write("month,price,weight\n2020-08,: c,1\n" + rows(f"{{d:%Y-%m}},{{x}}{flag},3", MONTHS))
    assert_same(jm.read_series(path, "price"), FLAGGED)
    with pytest.raises(ValueError, match="several columns"):
        jm.read_series(path)


FORMS_OF_PERIODS = [
    ("{d:%b %Y}", "MS"),
    ("{d:%b-%y}", "MS"),
    ("{d.year} Q{d.quarter}", "QS"),
    ("{d.year}", "YS"),
    ("{d:%Y.%m}", "MS"),
    ("{d:%Y-%m-%d}", "D"),
]


def flagged_table(layout, form, frequency, flag):
    """Its text, with the flag on the two latest dates, and its series."""
    series = pd.Series(np.arange(8) + 1.5, pd.date_range(end="2021", periods=8, freq=frequency))
    labels = [form.format(d=d) + (flag if d >= series.index[-2] else "") for d in series.index]
    table = series.set_axis(pd.Index(labels, name="Date")).to_frame("price")
    return {"down": table, "up": table[::-1], "across": table.T}[layout].to_csv(), series


@pytest.mark.parametrize("flag", ["(P)", " [r]", " p)", "p", "*", " [note 3]"])
@pytest.mark.parametrize("layout", ["down", "up", "across"])
@pytest.mark.parametrize(("form", "frequency"), FORMS_OF_PERIODS)
def test_a_flag_leaves_its_date(write, form, frequency, layout, flag):
    text, series = flagged_table(layout, form, frequency, flag)
    assert_same(jm.read_series(write(text)), series)


@pytest.mark.parametrize("remark", ["(flash estimate)", "forecast"])
@pytest.mark.parametrize("layout", ["down", "up", "across"])
@pytest.mark.parametrize(("form", "frequency"), FORMS_OF_PERIODS)
def test_a_date_amid_other_text_is_never_passed_over(write, form, frequency, layout, remark):
    text, _ = flagged_table(layout, form, frequency, f" {remark}")
    with pytest.raises((UserWarning, ValueError), match=re.escape(remark)):
        jm.read_series(write(text))


@pytest.mark.parametrize(
    "form",
    [
        "Year,Q1,Q2,Q3,Q4\n2019,,,,\n2020,,,10.5,11.25\n2021{},9.75,10.0,,\n",
        "Year,Period,v\n2020,Q3,10.5\n2020,Q4,11.25\n2021,Q1,9.75\n2021,Q2{},10.0\n",
        "Year,Period,v\n2020,Q3,10.5\n2020,Q4,11.25\n2021,Q1,9.75\n2021{},Q2,10.0\n",
    ],
)
def test_a_part_of_a_date_may_have_a_flag(write, form):
    assert_same(jm.read_series(write(form.format(" (p)"))), on(QUARTERS))
    with pytest.warns(UserWarning, match="flash.* is left out"):
        jm.read_series(write(form.format(" (flash)")))


THREE_MONTHS = "Sep 2020,10.5\nOct 2020,11.25\nNov 2020,9.75\n"


@pytest.mark.parametrize(
    "row",
    [
        "Dec-20E,4.5",
        "令和2年12月(速報),4.5",
        "202012 (provisional),4.5",
        "Dec 2020 (est.),4.5 (est.)",
        "Dec (p),4.5",
        ",4.5",
    ],
)
@pytest.mark.parametrize(("form", "line"), [("Date,v\n{1}\n{0}", 2), ("Date,v\n{0}{1}\n", 5)])
def test_numbers_at_either_end_are_never_passed_over(write, form, line, row):
    with pytest.warns(UserWarning, match=f"Line {line} has numbers but no date"):
        assert len(jm.read_series(write(form.format(THREE_MONTHS, row)))) == 3


def test_numbers_under_a_heading_at_the_end_are_not_passed_over(write):
    with pytest.warns(UserWarning, match="Line 6 has numbers but no date"):
        jm.read_series(write(f"Date,v\n{THREE_MONTHS}Provisional:\n,4.5\n"))


def test_the_last_of_several_undated_rows_is_named(write):
    text = f"Date,v\nAug 2020 (e),1.5\n{THREE_MONTHS}Latest,4.5\n"
    with pytest.warns(UserWarning, match="Line 6 .*'Latest'.* 1 more, such as line 2"):
        jm.read_series(write(text))


@pytest.mark.parametrize(
    ("above", "below", "form", "dates"),
    [
        ("Weights (2015),1000\n", "Average 2001-2020,10.4\n", "{d:%b %Y},{x}", MONTHS),
        ("", "\n2020*,Provisional\n", "{d.year},{x}", YEARS),
        ("", "\n2020 (p)\n", "{d.year},{x}", YEARS),
        ("", "\n2021*,Not yet published\n", "{d.year},{x}", YEARS),
    ],
)
def test_summaries_and_footnotes_are_no_rows(write, above, below, form, dates):
    assert_same(jm.read_series(write(f"Date,v\n{above}{rows(form, dates)}{below}")), on(dates))


@pytest.mark.parametrize("last", ["2020/12¹", "2020년 12월 p)", "Dec 2020 (p)"])
def test_the_last_date_may_have_a_form_of_its_own(write, last):
    dates = [*MONTHS[:3].strftime("%Y-%m-%d"), last]
    assert_same(jm.read_series(write("Date,v\n" + rows("{d},{x}", dates))), on(MONTHS))


@pytest.mark.parametrize("period", ["Jan 2024", "2024 Q1 (p)"])
def test_a_period_among_its_days_is_left_out(write, period):
    with pytest.warns(UserWarning, match="Only its days are read"):
        assert_same(jm.read_series(write(f"{PLAIN}\nAverage\n{period},10.4\n")), on(DAYS))


def test_the_p_after_a_time_is_no_flag(write):
    with pytest.raises(ValueError, match="1:00p"):
        jm.read_series(write("Date,v\n" + rows("{d:%F} 1:00p,{x}", DAYS)))


NUMBERED = "," + ",".join(map(str, range(1, 13)))
TWO_YEARS = pd.DataFrame(np.arange(24).reshape(2, 12) + 1.5, [2019, 2020]).to_csv(header=False)


@pytest.mark.parametrize(
    ("header", "frequency"),
    [
        (",".join(map(str, range(1, 13))), "MS"),
        ("I,II,III,IV,V,VI,VII,VIII,IX,X,XI,XII", "MS"),
        ("I,II,III,IV", "QS"),
    ],
)
def test_a_grid_may_number_its_periods(write, header, frequency):
    names = header.split(",")
    values = np.arange(3 * len(names)) + 1.5
    grid = pd.DataFrame(values.reshape(3, -1), pd.Index([2019, 2020, 2021], name="Year"), names)
    path = write(grid.to_csv())
    with pytest.warns(UserWarning, match="numbered columns are taken for"):
        series = jm.read_series(path)
    assert_same(
        series, pd.Series(values, pd.date_range("2019", periods=len(values), freq=frequency))
    )
    assert_allclose(jm.read_series(path, names[1]), grid[names[1]])


@pytest.mark.parametrize("above", [",I,,,II,,,III,,,IV,,", ",Q1,,,Q2,,,Q3,,,Q4,,", NUMBERED])
def test_the_names_of_months_outrank_other_headers(write, above):
    names = ",".join(months("2019", 12).index.strftime("%b"))
    text = f"{above}\nYear,{names}\n{TWO_YEARS}"
    assert_same(jm.read_series(write(text)), months("2019", 24))


def test_numbered_columns_that_have_names_are_series(write):
    with pytest.raises(ValueError, match="several columns of numbers"):
        jm.read_series(write(f"Year,{','.join('ABCDEFGHIJKL')}\n{NUMBERED}\n{TWO_YEARS}"))


def test_a_b_is_a_break_among_plain_numbers_and_a_billion_among_millions(write):
    text = "d,x\n2020-01,1.5 B\n2020-02,{}\n"
    assert jm.read_series(write(text.format("1.6"))).tolist() == [1.5, 1.6]
    assert jm.read_series(write(text.format("1.6").replace(" B", "M"))).tolist() == [1.5, 1.6]
    assert jm.read_series(write(text.format("900 M"))).tolist() == [1.5e9, 9e8]


@pytest.mark.parametrize("form", ["{x} xyz", "{x}m", "{x} bn", "<{x}", "~{x}"])
def test_garbled_numbers_are_never_passed_over(write, form):
    path = write("month,price,weight\n" + rows(f"{{d:%Y-%m}},{form},3", MONTHS))
    with pytest.raises(ValueError, match="'price' has cells such as"):
        jm.read_series(path)
    with pytest.raises(ValueError, match="Line 2 has"):
        jm.read_series(path, "price")
    with pytest.warns(UserWarning, match="'price' has cells such as"):
        assert jm.read_series(path, 0).name == "weight"
    assert jm.read_series(path, "weight").name == "weight"
    assert isinstance(job.read_all(on_the_command_line(path)).series["price"], ValueError)


def test_other_dates_are_never_passed_over(write):
    with pytest.warns(UserWarning, match="neither numbers nor dates"):
        jm.read_series(write("when,x\n" + rows("{d:%y}W{d:%W},{x}", MONTHS)))
    with pytest.warns(UserWarning, match="'n' may hold dates"):
        jm.read_series(write("n,x\n2001,1\n2003,2\n2002,3"), "x")
    with pytest.warns(UserWarning, match="Line 6 has numbers but no date"):
        jm.read_series(write(PLAIN + ",12"))
    with pytest.warns(UserWarning, match="'embargo' holds others"):
        found = jm.read_series(
            write("TIME_PERIOD,x,embargo\n" + rows("{d:%Y},{x},2024-03-{d:%y}", YEARS))
        )
    assert_same(found, on(YEARS))
    path = write("released,period,x\n" + rows("{d:%Y-%m}-20,{d:%Y-%m},{x}", MONTHS))
    with pytest.warns(UserWarning, match="'period' holds others"):
        jm.read_series(path)
    assert_same(jm.read_series(path, date="period"), on(MONTHS))


@pytest.mark.parametrize(
    ("cell", "date"),
    [
        ("S64.1.6", "1989-01-06"),
        ("H1.1.9", "1989-01-09"),
        ("R6/12/30", "2024-12-30"),
        ("令和元年5月7日", "2019-05-07"),
        ("平成31年4月", "2019-04-01"),
        ("民國113年1月2日", "2024-01-02"),
        ("\uff12\uff10\uff12\uff14年\uff11月\uff12日", "2024-01-02"),
        ("2024年1月2日(火) 09:30", "2024-01-02 09:30"),
        ("2024. 1. 2.", "2024-01-02"),
        ("2020년 9월", "2020-09-01"),
        ("2020年第3季度", "2020-07-01"),
        ("2020년 4분기", "2020-10-01"),
        ("2020年", "2020-01-01"),
        ("2020-S2", "2020-07-01"),
        ("H2 2020", "2020-07-01"),
        ("2020.2/4", "2020-04-01"),
        ("2020年第四季度", "2020-10-01"),
        ("2020年10-12月期", "2020-10-01"),
        ("113/01/02", "2024-01-02"),
        ("2020-W01", "2019-12-30"),
        ("2021-W01", "2021-01-04"),
        ("2018 [YR2018]", "2018-01-01"),
    ],
)
def test_forms_of_dates(write, cell, date):
    assert jm.read_series(write(f"d,x\n{cell},1.5\n")).index[0] == pd.Timestamp(date)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("日付,始値", "cp932"),
        ("日付,終値", "euc_jp"),
        ("일자,종가", "cp949"),
        ("日期,价格", "gbk"),
        ("日期,收盤價", "big5"),
        ("Дата,Цена", "cp1251"),
        ("Data,Variação", "cp1252"),
        ("d,£", "cp1252"),
    ],
)
def test_an_encoding_is_guessed_from_a_few_words(write, name, encoding):
    path = write(PLAIN.replace("Date,Close", name).encode(encoding))
    assert jm.read_series(path).name == name.split(",")[1]


@pytest.mark.parametrize(
    ("text", "column", "dates"),
    [
        ("A,TIME_PERIOD,OBS_VALUE,N\n" + rows("x,{d:%Y},{x},2", YEARS), "obs_value", YEARS),
        ("LAST UPDATE,TIME_PERIOD,v\n" + rows("20/01/21 23:00:00,{d:%Y},{x}", YEARS), "v", YEARS),
        ("realtime_start,date,value\n" + rows("2025-01-01,{d:%F},{x}", DAYS), None, DAYS),
        ("v,Monat\n" + rows("{x},{d:%Y.%m}", MONTHS), None, MONTHS),
        ("v,t\n" + rows("{x},{d.value}", DAYS), None, DAYS),
        ("Year,Label,v\n" + rows("{d:%Y},{d:%Y %b},{x}", MONTHS), None, MONTHS),
        ("d,v\n" + rows("{d:%y.%m.%d},{x}", QUARTERS), None, QUARTERS),
        ("geo,2020.09,2020.10,2020.11,2020.12\nAA,10.5,11.25,9.75,10", None, MONTHS),
        ("geo,2014,2016,2018,2019\nAA,10.5,11.25,9.75,10", None, ["2014", "2016", "2018", "2019"]),
        ("geo,anno,v\n" + rows("x,{d:%Y},{x}", YEARS), None, YEARS),
        ("年,月,v\n" + rows("{d:%Y}年,{d.month}月,{x}", MONTHS), None, MONTHS),
        ("sector,Year,v\n" + rows("S2,{d:%Y},{x}", YEARS), None, YEARS),
        ("08.01.2021\nd,v\n" + rows("{d:%Y-%m},{x}", MONTHS), None, MONTHS),
        ("d,v\n" + rows("{d:%F},{x}", DAYS) + "2024-02-01 15:00\n", None, DAYS),
        ("d,v\n" + rows("{d:%F},{x}", DAYS) + "Downloaded on\n2024-02-01\n", None, DAYS),
        ("Year,Q1,Q2,Q3,Q4\n2020,,,10.5,11.25\n2021,9.75,10.0,,\nSource: none", None, QUARTERS),
    ],
)
def test_layouts_that_need_no_word(write, text, column, dates):
    assert_same(jm.read_series(write(text), column), on(dates))


def test_the_finest_of_several_frequencies_is_read_where_the_years_are_the_most(write):
    years = "".join(f"{year},5.5\n" for year in range(1980, 2021))
    text = "Title,Index\n" + years + rows("{d:%Y} Q{d.quarter},{x}", QUARTERS)
    with pytest.warns(UserWarning, match="Only its quarters are read. Its years"):
        assert_same(jm.read_series(write(text)), on(QUARTERS))


def test_each_column_is_read_at_its_own_finest(write):
    text = "Title,GDP,CPI\n2020,1,2\n" + rows("{d:%Y} Q{d.quarter},{x},3", QUARTERS)
    path = write(text + rows("{d:%Y %b},,{x}", MONTHS))
    for name, dates in {"GDP": QUARTERS, "CPI": MONTHS}.items():
        with pytest.warns(UserWarning, match="different frequencies"):
            assert_same(jm.read_series(path, name), on(dates))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Year,Q3,Q4,Q1,Q2\n2020,1,2,3,4\n2021,5,6,7,8", "year of each value is in doubt"),
        ("d,x\n" + rows("{d:%y.%m.%d},{x}", DAYS), "the year, the day or the month first"),
    ],
)
def test_years_that_are_in_doubt(write, text, message):
    with pytest.raises(ValueError, match=message):
        jm.read_series(write(text))


def test_stacked_series_keep_their_own_frequencies(write):
    text = (
        "id,d,x\n" + rows("a,{d:%Y-%m},{x}", MONTHS) + rows("b,{d:%Y}-Q{d.quarter},{x}", QUARTERS)
    )
    found = job.read_all(on_the_command_line(write(text))).series
    assert_same(found["a"], on(MONTHS))
    assert_same(found["b"], on(QUARTERS))


@pytest.mark.parametrize("is_turned", [False, True])
def test_a_grid_is_one_series_unless_a_month_is_named(write, is_turned):
    expected = months("2017", 48)
    grid = pd.DataFrame(
        expected.to_numpy().reshape(4, 12), YEARS.year, expected.index[:12].month_name()
    )
    text = (grid.T if is_turned else grid.rename_axis("Year")).to_csv()
    assert_same(jm.read_series(write(text)), expected)
    assert jm.read_series(write(text), "march").tolist() == [3.5, 15.5, 27.5, 39.5]
    if not is_turned:
        with pytest.raises(ValueError, match="Line 3 has 'oops'"):
            jm.read_series(write(text.replace("20.5", "oops")))


@pytest.mark.parametrize("form", ["%F", "%Y%m%d"])
@pytest.mark.parametrize("first_length", [2, 9])
def test_each_series_keeps_its_own_dates(write, form, first_length):
    first = months("2023", first_length)
    blocks = [
        pd.DataFrame({"Date": y.index.strftime(form), name: y.to_numpy()})
        for name, y in (("A", first), ("B", on(DAYS)))
    ]
    path = write(pd.concat(blocks, axis=1).to_csv(index=False))
    assert_same(jm.read_series(path, "A"), first)
    assert_same(jm.read_series(path, "B"), on(DAYS))
    assert_same(jm.read_series(path, 1), on(DAYS))
    assert_same(jm.read_series(path, "B", date=2), on(DAYS))
    assert_same(jm.read_series(path, ["B", "A"]).sum(axis=1), pd.concat([first, on(DAYS)]))
    assert_same(job.read_all(on_the_command_line(path)).series["B"], on(DAYS))


def test_dates_that_may_be_a_series_own_must_be_named(write):
    path = write("gold date,gold,oil date,oil\n" + rows("{d:%Y-%m}-01,1,{d:%Y-%m}-02,{x}", MONTHS))
    with pytest.raises(ValueError, match="Pass date="):
        jm.read_series(path, "oil")
    assert set(jm.read_series(path, "oil", date="oil date").index.day) == {2}


def test_decimals_and_periods_in_parquet(tmp_path):
    frame = pd.DataFrame({"x": [*map(Decimal, VALUES[:3]), None]}, QUARTERS.to_period("Q"))
    frame.to_parquet(tmp_path / "data")
    assert_same(jm.read_series(tmp_path / "data"), on(QUARTERS).mask(on(QUARTERS) == 10))


RECORDS = [{"date": f"{d:%F}", "value": x} for d, x in on(DAYS).items()]


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(PLAIN.encode("utf-16")),
        zipped({"a/prices.csv": PLAIN, "__MACOSX/a/._prices.csv": "\0"}),
        json.dumps(RECORDS[::-1]),
        json.dumps([{"page": 1}, [record | {"country": {"id": "AA"}} for record in RECORDS]]),
        json.dumps({"results": {"series": [{"id": "A", "data": RECORDS}]}}, indent=2),
        "\n".join(map(json.dumps, RECORDS)),
        gzip.compress(
            on(DAYS)
            .rename_axis("t")
            .reset_index()
            .to_json(orient="records", date_format="iso")
            .encode()
        ),
    ],
    ids=["gzip", "zip", "records", "after a page", "nested", "lines", "packed JSON"],
)
def test_downloads(write, content):
    assert_same(jm.read_series(write(content)), on(DAYS))


def test_an_archive_of_several_files(write):
    with pytest.warns(UserWarning, match="data.csv is read"):
        jm.read_series(write(zipped({"Metadata.csv": "1,2", "data.csv": PLAIN})))
    path = write(zipped({"a.csv": "x\n1\n2", "b.csv": PLAIN}))
    with pytest.raises(ValueError, match="sheet="):
        jm.read_series(path)
    assert_same(jm.read_series(path, sheet="B.csv"), on(DAYS))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[" * 100_000, "nested more than"),
        ('{"a":' * 40 + "1" + "}" * 40, "nested more than"),
        ("[1.5, 2.5]", "no list of records"),
        (json.dumps(RECORDS)[:-9], "cannot be read as JSON"),
        (gzip.compress(PLAIN.encode())[:-9], "cannot be read as a gzip file"),
        (gzip.compress(PLAIN.encode())[:10] + b"\xff" * 30, "cannot be read as a gzip file"),
        (gzip.compress(gzip.compress(PLAIN.encode())), "Unpack it"),
        (gzip.compress(b"1\n" * 10_100_000), "more than 10,000,000 lines"),
    ],
    ids=[
        "lists",
        "objects",
        "numbers",
        "cut JSON",
        "cut gzip",
        "bad gzip",
        "packed twice",
        "lines",
    ],
)
def test_faulty_downloads(write, content, message):
    with pytest.raises(ValueError, match=message):
        jm.read_series(write(content))


def test_the_limit_on_size_holds_after_unpacking(write, monkeypatch):
    monkeypatch.setattr(packing, "MAX_FILE_BYTES", 10**6)
    text = PLAIN + " " * 10**6
    # The last member of a gzip file is all that its trailer measures.
    for content in (gzip.compress(text.encode()) + gzip.compress(b"1"), zipped({"a.csv": text})):
        with pytest.raises(ValueError, match="more than 1 MB"):
            jm.read_series(write(content))
