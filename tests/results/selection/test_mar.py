import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmar as jm
from tests import helpers
from tests.helpers import t_series

Y = t_series([0.4], [0.8], 2, 300)


@pytest.fixture(scope="module")
def selection():
    return jm.select_mar(Y, max_order=3)


def test_the_true_orders_win_and_are_refitted_on_the_whole_sample(selection):
    table, direct = selection.table, jm.fit_mar(Y, 1, 1)
    assert table.index[0] == "MAR(1, 1)"
    assert len(table) == 10
    assert table["bic"].is_monotonic_increasing
    assert (table["nobs"] == 294).all()
    assert_allclose(table["bic"], -2 * table["llf"] + (table["r"] + table["s"] + 3) * np.log(294))
    assert_allclose(selection.best.params, direct.params, atol=1e-8)
    assert_allclose(selection.best.cov_params(), direct.cov_params(), atol=1e-8)
    assert str(selection.best.summary()) == str(direct.summary())


def test_each_row_is_a_fit_on_the_common_dates(selection):
    llf = selection.table.set_index(["r", "s"])["llf"]
    assert_allclose(llf[1, 1], jm.fit_mar(Y[2:-2], 1, 1).llf)
    for r, s in llf.index:
        for smaller in {(r - 1, s), (r, s - 1)} & set(llf.index):
            assert llf[r, s] >= llf[smaller] - 1e-6


def test_gaussian_errors_leave_the_direction_open(selection):
    with pytest.warns(jm.FitWarning) as caught:
        gaussian = jm.select_mar(t_series([0.8], [], 1e6, 300), max_order=3)
    assert any("direction of time" in str(each.message) for each in caught)
    assert "direction of time" in " ".join(str(gaussian).split())
    unsure, sure = gaussian.bootstrap(60), selection.bootstrap(60)
    assert min(unsure[1, 0], unsure[0, 1]) > 0.2
    assert sure[1, 1] > 0.85


def test_regressors_and_no_constant():
    generator = np.random.default_rng(0)
    exog = generator.normal(size=1250)
    y = helpers.simulate([], [0.8], 2 * exog + generator.standard_t(3, 1250))
    best = jm.select_mar(y, 1, const=False, exog=exog[500:-500], criterion="aic").best
    assert list(best.params.index) == ["psi1", "df", "scale", "beta1"]
    assert_allclose(best.params[["psi1", "beta1"]], [0.8, 2], rtol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_order": -1}, "max_order"),
        ({"criterion": "fpe"}, "Unknown criterion"),
        ({"y": Y[:20]}, "Too few"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jm.select_mar(**{"y": Y} | options)
