"""Profile intervals, restrictions in text, and the table of several fits."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmar as jm
from jaxmar.results.inference.restrictions import read_restrictions
from tests.helpers import report, t_series

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
Y = t_series([0.3], [0.8], 3, 200)
NAMES = ["phi1", "phi1[a b,c]", "phi12", "oil price", "e5"]


@pytest.fixture(scope="module")
def fit():
    return jm.fit_mar(Y, 1, 1)


def test_the_ends_of_a_profile_interval_are_where_the_test_rejects(fit):
    intervals = fit.conf_int(0.1, method="profile")
    for name, ends in intervals.iterrows():
        assert ends["lower"] < fit.params[name] < ends["upper"]
        assert_allclose([fit.lr_test({name: end}).pvalue for end in ends], 0.1, atol=1e-3)
    assert "method='profile'" in str(fit.summary())


def test_a_profile_interval_spans_both_readings_of_a_nearly_normal_sample():
    fit = jm.fit_mar(t_series([-0.5], [0.85], 200, 200), 1, 1, fixed={"df": 200.0})
    lower, upper = fit.conf_int(method="profile").T.to_numpy()
    assert fit.lr_test({"phi1": 0.2}).pvalue < 0.01
    assert (lower[:2] < -0.4).all()
    assert (upper[:2] > 0.8).all()
    assert_allclose([lower[2], upper[2]], 200)


def test_a_fit_at_the_wrong_peak_gets_the_intervals_of_the_right_one():
    y = t_series([-0.5], [0.85], 3, 200)
    wrong = jm.fit_mar(y, 1, 1, start={"phi1": 0.85, "psi1": -0.5})
    with pytest.warns(jm.FitWarning, match="missed its maximum"):
        intervals = wrong.conf_int(method="profile")
    assert_allclose(intervals, jm.fit_mar(y, 1, 1).conf_int(method="profile"), atol=1e-2)


def test_nearly_normal_errors_leave_the_degrees_of_freedom_unbounded():
    fit = jm.fit_mar(t_series([0.3], [0.8], 1000, 200), 1, 1)
    lower, upper = fit.conf_int(method="profile").loc["df"]
    assert_allclose(fit.lr_test({"df": lower}).pvalue, 0.05, atol=1e-3)
    assert upper == np.inf


@pytest.mark.slow
def test_profile_intervals_cover_in_short_samples():
    truth = pd.Series({"phi1": 0.3, "psi1": 0.7, "df": 5, "scale": 1, "const": 0})
    covered = {"wald": [], "profile": []}
    for y in t_series([0.3], [0.7], 5, (600, 200)):
        fit = jm.fit_mar(y, 1, 1)
        for method, own in covered.items():
            ends = fit.conf_int(method=method)
            own.append(truth.between(ends["lower"], ends["upper"]))
    rates = pd.DataFrame({method: pd.DataFrame(own).mean() for method, own in covered.items()})
    report("coverage at 200 observations", rates.round(3).to_dict())
    assert rates["profile"].between(0.93, 0.97).all()


@pytest.mark.parametrize(
    ("text", "matrix", "values"),
    [
        ("phi1 = phi12", [[1, 0, -1, 0, 0]], [0]),
        ("2*(phi1 - 1) + oil price/4 == -e5", [[2, 0, 0, 0.25, 1]], [2]),
        ("phi1[a b, c] = 1e5; e5=.5", [[0, 1, 0, 0, 0], [0, 0, 0, 0, 1]], [1e5, 0.5]),
        ("phi1 = phi12 = 0", [[1, 0, -1, 0, 0], [0, 0, 1, 0, 0]], [0, 0]),
    ],
)
def test_restrictions_are_read(text, matrix, values):
    found = read_restrictions(text, NAMES)
    assert_allclose(found[0], matrix)
    assert_allclose(found[1], values)


@pytest.mark.parametrize(
    "text",
    ["phi1", "phi1 * e5 = 1", "phi1**2 = 0", "phi1 >= 0", "phi2 = 0", "1 / phi1 = 2", "", "phi1 ="],
)
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match=r"Write them as|no parameter 'phi2'"):
        read_restrictions(text, NAMES)


def test_a_wald_test_in_text_is_the_squared_t_ratio_of_the_difference(fit):
    cov = fit.cov_params().to_numpy()
    expected = (fit.params["phi1"] - fit.params["psi1"]) ** 2 / (
        cov[0, 0] + cov[1, 1] - 2 * cov[0, 1]
    )
    assert_allclose(fit.wald_test("phi1 = psi1").statistic, expected)
    assert fit.wald_test(["phi1 = 0", "df = 4"]) == fit.wald_test({"phi1": 0, "df": 4})


@pytest.fixture(scope="module")
def table(fit):
    return jm.compare({"50% & more": fit, "[ψ_only] <b>": jm.fit_mar(Y, 0, 2, fixed={"df": 3.0})})


def test_fits_stand_side_by_side(fit, table):
    assert table.params.index.tolist() == ["phi1", "psi1", "psi2", "df", "scale", "const"]
    assert table.bse["50% & more"].dropna().equals(fit.bse)
    rows = [line.split() for line in table.as_text().splitlines()]
    place = rows.index(["φ₁", f"{fit.params['phi1']:.3f}"])
    assert rows[place + 1] == [f"({fit.bse['phi1']:.3f})"]
    assert "&lt;b&gt;" in table.as_html()
    assert r"50\% \& more" in table.as_latex()
    assert not any("compared" in text for text in table.warnings)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="This needs LaTeX, with booktabs.")
def test_the_latex_compiles(table, tmp_path):
    opening = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "table.tex").write_text(opening + table.as_latex() + r"\end{document}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("y", "r", "reason"), [(Y, 0, "198 and 199 residuals"), (2 * Y, 1, "other data")]
)
def test_likelihoods_that_cannot_be_compared_get_a_warning(fit, y, r, reason):
    other = jm.fit_mar(y, r, 1)
    with pytest.warns(jm.FitWarning, match=reason):
        assert reason in jm.compare([fit, other]).as_latex()


def test_only_fits_are_compared(fit):
    with pytest.raises(ValueError, match="not one fitted model"):
        jm.compare({"model": fit.model})
