import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmar as jm
from tests.helpers import KEY, t_series

MODEL = jm.MAR([0.3], [0.8], jm.StudentT(3.0))


def fit_unless_high(y):
    return jm.estimate_mar(jnp.where(y[0] > 8, jnp.nan, y), 1, 1)


@pytest.fixture(scope="module")
def study():
    return jm.monte_carlo(MODEL, fit_unless_high, 200, 1000, key=KEY)


def test_the_summary_counts_failures_and_describes_the_rest(study):
    with pytest.warns(jm.FitWarning, match="replications failed"):
        row = study.summary().loc["psi1"]
    frame = study.to_frame()
    good = frame[frame["status"] != "NOT_FINITE"]
    assert row["failed"] == row["NOT_FINITE"] == 1000 - len(good) > 0
    misses = good["psi1"] - 0.8
    expected = [
        0.8,
        misses.mean(),
        misses.std(),
        np.sqrt(np.mean(misses**2)),
        good["psi1"].quantile(0.975),
    ]
    assert_allclose(row[["truth", "bias", "std", "rmse", "q0.975"]], expected)
    assert_allclose(row["coverage"], np.mean(misses.abs() <= 1.959964 * good["psi1_se"]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
def test_float32_agrees_within_the_monte_carlo_error(study):
    single = jm.monte_carlo(MODEL, fit_unless_high, 200, 1000, key=KEY, dtype=np.float32)
    assert single.values.params.dtype == np.float32
    first, second = single.summary(), study.summary()
    errors = np.hypot(first["median_mcse"], second["median_mcse"])
    assert ((first["median"] - second["median"]).abs() < 3 * errors).all()
    assert first["NOT_FINITE"].equals(first["failed"].rename("NOT_FINITE"))


def test_monte_carlo_errors_match_their_closed_forms():
    study = jm.monte_carlo(jm.MAR(noise=jm.Normal(2.0)), lambda y: y[0], 1, 40_000, key=KEY)
    row = study.summary(truth={"value": 0}).loc["value"]
    names = ["mean_mcse", "median_mcse", "std_mcse", "rmse_mcse"]
    assert_allclose(row[names], 0.01 * np.sqrt([1, np.pi / 2, 0.5, 0.5]), rtol=0.15)


def test_a_replication_depends_on_its_index_alone():
    runs = [
        jm.monte_carlo(MODEL, lambda y: y, 10, count, key=KEY, chunk_size=size).values
        for count, size in [(50, 1), (77, 16)]
    ]
    assert_allclose(runs[0], runs[1][:50], rtol=1e-12)
    assert_allclose(runs[1][70], MODEL.simulate(jax.random.fold_in(KEY, 70), 10), rtol=1e-12)


def test_a_grid_compiles_once_for_each_size(compilations):
    def statistic(y):
        return {"ends": y[:2]}

    alone = jm.monte_carlo(MODEL, statistic, [11, 12], 30, key=KEY)
    models = {psi: jm.MAR([0.3], [psi], jm.StudentT(3.0)) for psi in (0.1, 0.8, 0.99)}
    compilations.clear()
    grid = jm.monte_carlo(models, statistic, [11, 12], 30, key=KEY)
    assert not compilations
    assert_array_equal(grid.values[0.8, 12]["ends"], alone.values[0, 12]["ends"])
    assert (
        grid.summary().loc[(0.99, 11, "ends[1]"), "mean"]
        == grid.values[0.99, 11]["ends"][:, 1].mean()
    )
    assert grid.to_frame().index.names == ["model", "nobs", "replication"]


@pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
def test_wide_and_long_panels_give_each_series_its_own_fit():
    dates = pd.date_range("2000-01-01", periods=250, freq="MS")
    wide = pd.DataFrame(t_series([0.3], [0.8], 3, (6, 250)).T, dates, list("abcdef"))
    wide.loc[: dates[99], "b"] = wide.loc[dates[5] :, "c"] = wide.loc[dates[50], "d"] = np.nan
    wide["e"], wide["f"] = np.arange(250) * 0.1, np.nan
    with pytest.warns(jm.FitWarning, match="4 of 6 series failed"):
        table = jm.fit_panel(wide, detrend=1)
    assert list(table["status"]) == [
        *["CONVERGED"] * 2,
        "TOO_SHORT",
        "NOT_FINITE",
        "CONSTANT",
        "TOO_SHORT",
    ]
    alone = jm.fit_mar(wide["b"].dropna(), detrend=1)
    expected = [alone.params["psi1"], alone.bse["psi1"], alone.bic, 148]
    assert_allclose(
        table.loc["b", ["psi1", "psi1_se", "bic", "nobs"]].tolist(), expected, rtol=1e-8
    )
    long = (
        wide.rename_axis("month")
        .reset_index()
        .melt("month", var_name="series")
        .sample(frac=1, random_state=0)
    )
    pd.testing.assert_frame_equal(
        jm.fit_panel(long, detrend=1, id="series", date="month", value="value"), table
    )
    with pytest.raises(ValueError, match="duplicate dates"):
        jm.fit_panel(pd.concat([long, long[:1]]), id="series", date="month", value="value")


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_no_generator_makes_the_results_depend_on_the_chunk_size(generator):
    model, key = jm.MAR([0.3], [], jm.Normal()), jax.random.key(0, impl=generator)
    expected = [model.simulate(jax.random.fold_in(key, index), 5)[0] for index in range(7)]
    (first, alone), (second, together) = (
        jm.monte_carlo(
            model, lambda y, key: (y[0], jax.random.normal(key)), 5, 7, key=key, chunk_size=size
        ).values
        for size in (1, 4)
    )
    assert_allclose([first, second], [expected] * 2)
    assert_allclose(alone, together)
