"""Rates, paired differences, figures and LaTeX, on samples of normal numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmar as jm
from tests.helpers import KEY

COUNT = 20_000


def shifted(shift):
    return lambda key, nobs: shift + jax.random.normal(key, (nobs,))


def statistic(y):
    def z_test(own):
        z = own.mean() * len(own) ** 0.5
        return {"centre": own.mean(), "pvalue": 2 * jax.scipy.stats.norm.sf(jnp.abs(z))}

    parts = {"all": z_test(y), "half": z_test(y[: len(y) // 2])}
    return parts | {"up": y[0] > 0, "ups": jnp.sum(y[:2] > 0)}


@pytest.fixture(scope="module")
def study():
    return jm.monte_carlo(jm.grid(shifted, shift=[0.5, 0, 1]), statistic, [4, 16], COUNT, key=KEY)


def at(table, shift, nobs):
    return table[(table["shift"] == shift) & (table["nobs"] == nobs)]


def power(shift, nobs, alpha):
    critical = stats.norm.isf(alpha / 2)
    return stats.norm.sf(critical - shift * nobs**0.5) + stats.norm.sf(critical + shift * nobs**0.5)


def test_rates_and_their_errors_are_those_of_the_closed_forms(study):
    table, up = at(study.rates(alpha=0.1), 0.5, 16), stats.norm.cdf(0.5)
    names = ["all.pvalue", "half.pvalue", "up", "ups = 0", "ups = 1", "ups = 2"]
    expected = np.r_[power(0.5, 16, 0.1), power(0.5, 8, 0.1), up, stats.binom.pmf([0, 1, 2], 2, up)]
    errors = np.sqrt(expected * (1 - expected) / COUNT)
    assert list(table.index) == names
    assert (np.abs(table["rate"] - expected) < 4 * errors).all()
    assert_allclose(table["rate_mcse"], errors, rtol=0.05)


def test_a_test_that_failed_is_counted_and_is_no_acceptance():
    def sometimes(y):
        return {"pvalue": jnp.where(y[0] > 0, jnp.nan, 2 / 40)}

    with pytest.warns(jm.FitWarning, match="replications failed"):
        row = jm.monte_carlo(shifted(0), sometimes, 1, 100, key=KEY).rates().iloc[0]
    assert (row["rate"], row["used"] + row["failed"]) == (1, 100)


def test_only_tests_and_choices_have_rates():
    def mixed(y):
        choices = {"first": (y[0] > 0).astype(int), "second": 2 * (y[0] > 0).astype(int)}
        return choices | {"sup_value": y.max(), "LR p-value": 0.5, "date": y.argmax()}

    study = jm.monte_carlo(shifted(0), mixed, 50, 200, key=KEY)
    assert {name.split(" = ")[0] for name in study.rates().index} == {
        "first",
        "second",
        "LR p-value",
    }
    rates = study.differences("first", "second")["rate"]
    assert rates["= 1"] == -rates["= 2"] > 0
    with pytest.raises(ValueError, match="not from 0 to 1"):
        jm.monte_carlo(shifted(0), lambda y: {"pvalue": y[0]}, 1, 9, key=KEY).rates()


def test_a_design_has_one_colour_in_all_panels_and_an_infinite_level_a_place():
    designs = jm.grid(lambda r, df: jm.MAR([0.1] * r, [], jm.Normal()), df=[2, np.inf], r=[0, 1])
    study = jm.monte_carlo(designs, lambda y, model: y[: model.r + 1], 2, 9, key=KEY)
    first, second = study.plot(along="df").axes
    assert [line.get_color() for line in second.lines] == [first.lines[1].get_color()]
    assert [label.get_text() for label in first.get_xticklabels()] == ["2", "inf"]


def test_the_truth_may_depend_on_the_design(study):
    table = study.summary(lambda shift, nobs=0: {"all": {"centre": shift}, "half.centre": nobs})
    assert at(table, 1, 4).loc["all.centre", "truth"] == 1
    assert at(table, 0.5, 16).loc["half.centre", "truth"] == 16
    designs = jm.grid(lambda df: jm.MAR([], [], jm.StudentT(df)), df=[3.0, 5.0])
    other = jm.monte_carlo(designs, lambda y: {"df": y[0]}, 1, 9, key=KEY)
    assert other.summary(lambda truth: truth.noise.df)["truth"].tolist() == [3, 5]
    assert list(other.to_frame()) == ["df", "nobs", "df_estimate"]
    with pytest.raises(ValueError, match="truth may ask for"):
        study.summary(lambda size: 0)
    with pytest.raises(ValueError, match="the rows are"):
        study.summary(lambda shift: {"centre": shift})


def test_paired_differences_have_the_errors_of_their_closed_forms(study):
    def truth(shift):
        return {"all.centre": shift, "half.centre": shift}

    table = at(study.differences("half", "all", truth=truth), 0.5, 16)
    centre, test = table.loc["centre"], table.loc["pvalue"]
    # The two squared errors have variances 2 / 8^2 and 2 / 16^2, and covariance 2 / 16^2.
    of_rmse = np.sqrt((1 / 16 + 1 / 32 - 2 * (2 / 256) * 128**0.5 / 4) / COUNT)
    assert_allclose(centre[["mean_mcse", "rmse_mcse"]], [0.25 / COUNT**0.5, of_rmse], rtol=0.05)
    assert abs(centre["rmse"] - (8**-0.5 - 0.25)) < 4 * of_rmse
    assert abs(test["rate"] - (power(0.5, 8, 0.05) - power(0.5, 16, 0.05))) < 4 * test["rate_mcse"]
    rows = at(study.differences("half.centre", "all.centre"), 0.5, 16)
    assert rows.loc["value", "mean"] == centre["mean"]
    with pytest.raises(ValueError, match="no rows in common"):
        study.differences("half", "whole")


def test_power_is_drawn_along_a_factor_with_a_line_for_each_of_the_rest(study):
    figure = study.plot(["all", "half"])
    assert [ax.get_title() for ax in figure.axes] == ["all", "half"]
    small, large, level = figure.axes[0].lines
    assert (small.get_label(), list(level.get_ydata())) == ("nobs = 4", [0.05, 0.05])
    shifts = np.array([0, 0.5, 1])
    assert_allclose(large.get_xydata().T, [shifts, power(shifts, 16, 0.05)], atol=0.015)
    (ax,) = study.plot("all.centre", along="nobs", measure="std").axes
    assert_allclose(ax.lines[0].get_xydata().T, [[4, 16], [0.5, 0.25]], rtol=0.03)


def test_a_sampling_distribution_is_drawn_as_a_density(study):
    (ax,) = study.plot("all.centre", measure="distribution").axes
    heights, edges, _ = ax.patches[0].get_data()
    assert_allclose(heights, np.diff(stats.norm.cdf(edges, 0.5, 0.5)) / np.diff(edges), atol=0.06)


def test_a_latex_table_crosses_factors(study):
    lines = study.as_latex(["all", "half"], rows="shift", columns=["quantity", "nobs"]).splitlines()
    assert lines[:2] == [
        r"\begin{tabular}{lrrrr} \hline",
        r" & \multicolumn{2}{c}{all} & \multicolumn{2}{c}{half} \\",
    ]
    rate, error = at(study.rates(), 1, 4).loc["half.pvalue", ["rate", "rate_mcse"]]
    assert lines[5].split(" & ")[::3] == ["1", f"${rate:.3f}$ ({error:.3f})"]
    named = jm.monte_carlo({"50% & more": shifted(0), "b_2": shifted(1)}, jnp.mean, 4, 9, key=KEY)
    assert r"50\% \& more & $" in named.as_latex()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantities": "none"}, "no quantity 'none'"),
        ({"measure": "bias"}, "need a `truth`"),
        ({"rows": "size"}, "Unknown factor 'size'"),
        ({"rows": "nobs", "columns": "nobs"}, "only once"),
    ],
)
def test_a_table_that_cannot_be_made_says_why(study, options, message):
    with pytest.raises(ValueError, match=message):
        study.as_latex(**options)
