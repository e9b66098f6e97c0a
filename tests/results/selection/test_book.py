import csv
import json
import pickle
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxmar as jm
from jaxmar.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
NAME = '=1+1<script>"x"</script>'
FIGURES = ["crash_probability", "spike_probability", "value_at_risk", "expected_shortfall", "95%"]


@pytest.fixture(scope="module")
def prices():
    oil = jm.datasets.load_oil()[-200:]
    quarterly = oil["WTI"].where(oil.index.month % 3 == 1)
    faulty = {"short": oil["WTI"][-20:], "flat": 1.0, "gap": oil["WTI"].mask(oil["WTI"] > 130)}
    return pd.DataFrame({"Brent": oil["Brent"], NAME: quarterly, **faulty})


@pytest.fixture(scope="module")
def panel(prices):
    with pytest.warns(jm.FitWarning) as caught:
        panel = jm.auto_panel(prices[:-12].assign(text="a"), size=0.2)
    assert "4 of 6 series failed" in str(caught[0].message)
    return panel


def figures_of(auto):
    law = auto.get_forecast(12)
    rows = [law.crash_probability(0.2), law.spike_probability(0.2), law.value_at_risk()]
    return [each.iloc[-1] for each in (*rows, law.expected_shortfall(), law.quantile(0.95))]


def test_each_row_has_the_numbers_of_auto_mar(prices, panel):
    for name in ("Brent", NAME):
        auto = jm.auto_mar(prices[name][:-12].dropna())
        assert_allclose(panel.table.loc[name, FIGURES].astype(float), figures_of(auto))
        assert repr(panel[name]) == repr(auto)
    assert panel.table["horizon"].dt.year.tolist()[:2] == [2020, 2022]


def test_a_series_that_fails_gets_a_status_and_a_reason(panel):
    failed = panel.table.iloc[2:]
    assert failed["status"].tolist() == ["TOO_SHORT", "CONSTANT", "NOT_FINITE", "NOT_FINITE"]
    for note, cause in zip(
        failed["notes"], ["Too few", "constant", "2008-06", "text"], strict=True
    ):
        assert cause in note
    assert failed[FIGURES].isna().all(axis=None)
    with pytest.raises(ValueError, match=r"'flat' failed\. flat is constant"):
        panel["flat"]


def test_a_long_table_gives_the_same(prices, panel):
    long = prices[:-12].iloc[:, :2].melt(ignore_index=False, var_name="id").dropna().reset_index()
    twice = long[long["id"] == "Brent"].assign(id="twice")
    long = pd.concat([long, twice, twice]).sample(frac=1, random_state=0)
    table = jm.auto_panel(long, size=0.2, id="id", date="month", value="value").table
    assert_allclose(table.loc[["Brent", NAME], FIGURES], panel.table[FIGURES][:2])
    assert "duplicate dates" in table.loc["twice", "notes"]
    markets = pd.concat([twice.assign(market="spot"), twice[:20].assign(market="new")])
    two = jm.auto_panel(markets, size=0.2, id=["market", "id"], date="month", value="value")
    assert two.table["status"].to_dict() == {
        ("new", "twice"): "TOO_SHORT",
        ("spot", "twice"): "CONVERGED",
    }
    assert repr(two["spot", "twice"].table) == repr(panel["Brent"].table)
    assert "spot/twice" in repr(two)


def test_a_long_table_is_never_taken_for_one_series(prices):
    long = prices.melt(ignore_index=False).reset_index().astype({"month": str})
    with pytest.raises(ValueError, match="'month' holds dates"):
        jm.auto_panel(long)


def test_a_later_peg_changes_no_earlier_forecast(prices):
    y = prices["Brent"].copy()
    y.iloc[60:90] = y.iloc[60]
    pegged_again = y.mask(y.index > y.index[-20], y.iloc[-20])
    first, second = (
        jm.auto_mar(each).backtest(2, first=120, stride=500, benchmarks=False).table
        for each in (y, pegged_again)
    )
    assert_frame_equal(first, second, check_exact=True)


def test_it_saves_loads_and_appends(prices, panel, tmp_path):
    panel.save(tmp_path / "panel.npz")
    loaded = jm.load(tmp_path / "panel.npz")
    assert_frame_equal(loaded.table, panel.table)
    assert pickle.loads(pickle.dumps(loaded)).as_html() == panel.as_html()

    fresh = prices.assign(short=prices["Brent"], new=prices["Brent"])
    fresh.loc[fresh.index[-14], "Brent"] += 1
    with pytest.warns(jm.FitWarning) as caught:
        later = loaded.append(fresh)
    assert "no values of text" in str(caught[0].message)
    expected = figures_of(panel["Brent"].append(fresh["Brent"]))
    assert_allclose(later.table.loc["Brent", FIGURES].astype(float), expected)
    assert "were revised" in later.table.loc["Brent", "notes"]
    assert (later.table.loc[[NAME, "short", "new"], "status"] == "CONVERGED").all()
    refitted = loaded.append(prices[["Brent"]][-12:], refit=True).table
    assert_allclose(refitted.loc["Brent", "95%"], later.table.loc["new", "95%"])


def test_a_faulty_download_loses_no_fit(prices, panel):
    broken = panel.append(-prices[["Brent"]][-12:])
    assert broken.table.loc["Brent", "status"] == "NOT_FINITE"
    mended, direct = (each.append(prices[["Brent"]]).table for each in (broken, panel))
    assert_frame_equal(mended, direct)


def test_the_command_writes_a_ranked_report_in_which_names_stay_text(prices, tmp_path, capsys):
    file = tmp_path / "long.csv"
    long = prices.iloc[:, :3].melt(ignore_index=False).dropna().astype(object)
    long.iloc[-1, -1] = "suspended"
    long.to_csv(file)
    assert main(["forecast", str(file), "--all", "--output", str(tmp_path / "out")]) == 0
    assert "suspended" in capsys.readouterr().out
    with (tmp_path / "out/report.csv").open() as lines:
        rows = list(csv.DictReader(lines))
    assert [row["series"] for row in rows] == [f"'{NAME}", "Brent", "short"]
    assert float(rows[0]["crash_probability"]) > float(rows[1]["crash_probability"])
    assert json.loads((tmp_path / "out/report.json").read_text())["series"][0]["series"] == NAME
    assert list(jm.load(tmp_path / "out/panel.npz")) == ["Brent", NAME, "short"]

    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), texts.append
    parser.feed((tmp_path / "out/report.html").read_text())
    assert ("script" in tags, tags.count("svg"), NAME in texts) == (False, 2, True)

    prices.to_csv(file)
    assert main(["forecast", str(file), "--all", "--output", str(tmp_path / "wide.csv")]) == 0
    wide = pd.read_csv(tmp_path / "wide.csv")
    assert_allclose(wide["95%"][:2], [float(row["95%"]) for row in rows[:2]])


def test_the_backtest_command_says_whether_it_would_have_worked(prices, tmp_path, capsys):
    prices.to_csv(file := tmp_path / "prices.csv")
    flags = ["--column", "Brent", "--first", "180", "--horizon", "2", "--fall", "0.1"]
    assert main(["backtest", str(file), *flags, "--output", str(tmp_path)]) == 0
    text = " ".join(capsys.readouterr().out.split())
    rows = pd.read_csv(tmp_path / "origins.csv").query("model == 'auto_mar' and step == 1")
    assert (
        f"exceeded at {(rows['pit'] < 0.05).sum()} of 20 origins, where 1.0 were expected" in text
    )
    assert "only a gross fault would show" in text


def test_auto_mar_looks_at_no_later_data_and_has_a_history(prices):
    def made(y):
        options = {"first": 180, "size": 0.1, "refit_every": 12, "warm_start": True}
        table = jm.auto_mar(y).backtest(2, benchmarks=False, **options).table
        return table[table["origin"] <= y.index[194]].set_index(["step", "origin"])

    y = prices["Brent"]
    table, other = made(y), made(y.mask(y.index > y.index[194], -y))
    columns = ["median", "crash_probability"]
    assert_frame_equal(table[columns], other[columns], check_exact=True)
    auto = jm.auto_mar(y)
    honest = auto.crash_history(0.1, steps=2, refit_every=12, first=180)
    assert_allclose(honest[:12], table.loc[2, "crash_probability"][:12])
    hindsight = auto.plot_crash_history(0.1, steps=2, first=195).axes[1].lines[0].get_ydata()
    assert_allclose(hindsight[-1], auto.get_forecast(2).crash_probability(0.1).iloc[1], atol=0.02)
    what_if, after = auto.get_forecast(3, given={1: 55.0}), auto.append([55.0]).get_forecast(2)
    assert np.array_equal(what_if.median()[1:], after.median())
