import gc
import json
import re

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmar as jm
from jaxmar.cli import main
from tests.helpers import output_of, start_python


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jm.datasets.load_oil().assign(spread=lambda oil: oil["Brent"] - oil["WTI"]).to_csv("oil.csv")
    return lambda line: (main(["forecast", "--no-cache", *line.split()]), *capsys.readouterr())


def test_the_first_screen_is_the_answer(run, tmp_path):
    code, output, errors = run("--example oil")
    assert (code, errors) == (0, "")
    screen = "\n".join(output.splitlines()[:24])
    for part in ("median", "crash", "2021-01-01", "bubble dynamics"):
        assert part in screen
    assert "explosive now" in " ".join(output.split())
    assert (tmp_path / "jaxmar-oil.png").exists()


def test_it_leaves_its_callers_objects_to_the_collector(run):
    frozen = gc.get_freeze_count()
    assert run("--example oil")[0] == 0
    assert gc.get_freeze_count() == frozen


def test_its_callers_open_files_are_flushed_at_exit(tmp_path):
    code = """
import sys
from jaxmar.cli import main
log = open(sys.argv[1], "w")
def note(text): log.write(text)
note(str(main(["forecast", sys.argv[1] + ".missing"])))
"""
    output_of(start_python(code, str(tmp_path / "log")))
    assert (tmp_path / "log").read_text() == "1"


def test_json_and_the_folder_hold_the_librarys_results(run, tmp_path):
    report = json.loads(run("oil.csv --column wti --start 1990 --fall 0.1 --json --output out")[1])
    forecast = jm.auto_mar(jm.datasets.load_oil()["WTI"]["1990":]).get_forecast(12)
    assert_allclose(
        [row["crash_probability"] for row in report["forecast"]], forecast.crash_probability(0.1)
    )
    assert_allclose(pd.read_csv("out/forecast.csv")["5%"], forecast.quantile(0.05))
    assert_allclose(jm.load("out/fit.npz").forecast(12), forecast.median())
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert page.index("with lead") < page.index("<img") < page.index("Candidates")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("oil.csv --columns brent wti", "one series"),
        ("oil.csv --column spread --log", "--no-log"),
        ("oil.csv --column wti --start 2019", "Too few"),
        ("oil.csv --column wti --fall 25", "a share such as 0.25"),
    ],
)
def test_bad_input_gives_one_line(run, line, message):
    code, output, errors = run(line)
    assert (code, output, errors.count("\n")) == (1, "", 1)
    assert message in errors


@pytest.mark.parametrize(
    ("file", "first_date", "warning"),
    [
        ("newest_first_us_dates.csv --no-dayfirst", "2023-05-01", None),
        ("mixed_offsets.csv", "2024-04-15", None),
        ("sunday_to_thursday.csv", "2024-04-14", None),
        ("monthly_live_row.csv", "2023-04-01", "part of a period"),
        ("dividend_rows.csv --missing interpolate", "2023-01-01", "left out"),
    ],
)
def test_awkward_calendars(run, real_data, file, first_date, warning):
    report = json.loads(run(f"{real_data}/awkward/{file} --json")[1])
    assert report["forecast"][0]["date"].startswith(first_date)
    of_dates = [text for text in report["warnings"] if re.search(r"\d{4}-\d\d", text)]
    assert [warning in text for text in of_dates] == [True] * (warning is not None)


@pytest.mark.parametrize("command", ["forecast", "analyze"])
def test_stacked_series_are_refused(tmp_path, capsys, command):
    oil = jm.datasets.load_oil().reset_index(names="date").melt("date", var_name="crude")
    oil.to_csv(path := tmp_path / "oil.csv", index=False)
    assert main([command, str(path)]) == 1
    assert "'crude' tells apart" in capsys.readouterr().err


def test_a_fall_is_a_share_or_an_amount_as_asked(run):
    oil = jm.datasets.load_oil()["Brent"]
    oil.mask(oil.index == oil.index[10], 0.0).to_csv("zero.csv")
    unsaid, share, amount = (
        json.loads(run(f"zero.csv --json --fall 0.25 {flag}")[1])
        for flag in ("", "--relative", "--no-relative")
    )
    assert "--relative for a share" in unsaid["warnings"][-1]
    assert (share["crash"], amount["crash"]) == ("a fall by 25%", "a fall by 0.25 units")
    assert share["warnings"] == amount["warnings"] == unsaid["warnings"][:-1]
