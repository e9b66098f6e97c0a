import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmar as jm
from tests.helpers import MIXED, t_series, var_series

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
DATES = pd.date_range("2000", periods=203, freq="MS")


def test_scores_find_their_dates_and_have_the_normal_closed_form():
    y = pd.Series(t_series([0.5], [], 30.0, 203), DATES)
    fit = jm.fit_mar(y[:200], 1, 0, "normal")
    forecast, (phi, scale, const) = fit.get_forecast(3), fit.params
    z = (y.iloc[200] - const - phi * y.iloc[199]) / scale
    crps = scale * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert_allclose(forecast.crps(y).iloc[0], crps)
    assert_allclose(forecast.log_score(y).iloc[0], stats.norm.logpdf(z) - np.log(scale))
    pd.testing.assert_series_equal(forecast.crps(y), forecast.crps(list(y[200:])))
    with pytest.raises(ValueError, match="lacks dates of the forecast"):
        forecast.crps(y[199:202])
    with pytest.raises(ValueError, match="a value for each step"):
        forecast.log_score([1.0, 2.0])


def test_a_vars_scores_are_those_of_each_series():
    data = pd.DataFrame(var_series(MIXED[0], 4.0, 203), DATES, ["a", "b"])
    forecast = jm.fit_var(data[:200], 1).get_forecast(3)
    paths = forecast["b"].paths.to_numpy()[:, :, None]
    spread = [np.abs(row[::2] - row[1::2].T[:, ::3]).mean() for row in paths]
    energy = np.abs(paths[..., 0].T - data["b"][200:].to_numpy()).mean(0) - np.array(spread) / 2
    assert_allclose(forecast.crps(data[["b", "a"]])["b"], energy, rtol=0.03)
    scores = forecast.log_score(data[200:].to_numpy())
    assert_allclose(scores["a"], np.log(np.diag(forecast["a"].pdf(list(data["a"][200:])))))
    with pytest.raises(ValueError, match="a column for each"):
        forecast.crps(data[["a"]])
