"""Selection and tests in JAX, against those for pandas."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmar as jm
from tests import helpers
from tests.helpers import KEY, slow

pytestmark = pytest.mark.filterwarnings("ignore::jaxmar.FitWarning")
DESIGNS = jm.grid(
    lambda phi, psi: jm.MAR([phi], [psi], jm.StudentT(4.0)), phi=[0, 0.3], psi=[0, 0.2, 0.7]
)


def assert_is_the_selection(order, selection, criterion="bic"):
    table, best = selection.table, selection.best
    assert (order.r, order.s) == (table["r"].iloc[0], table["s"].iloc[0])
    assert_allclose(order.criteria[table["r"], table["s"]], table[criterion], atol=1e-6)
    named = dict(zip(order.estimate.model.parameter_names, order.estimate.params, strict=True))
    assert_allclose(
        [named.pop(name) for name in best.model.parameter_names], best.params, 1e-5, 1e-7
    )
    assert not any(named.values())


@pytest.mark.parametrize(("max_order", "count"), [(2, 5), slow(3, 84)])
def test_it_agrees_with_select_mar(max_order, count):
    study = jm.monte_carlo(
        DESIGNS, lambda y: (y, jm.estimate_order(y, max_order)), 120, count, key=KEY
    )
    for series, orders in study.values.values():
        for k, y in enumerate(series):
            own = jax.tree.map(lambda leaf, k=k: leaf[k], orders)
            assert_is_the_selection(own, jm.select_mar(y, max_order))
    orders = study.values[0.3, 0.7, 120][1]
    chosen = study.rates().loc["1.MAR(1, 1)", "rate"].iloc[-1]
    assert chosen == np.mean((orders.r == 1) & (orders.s == 1))
    assert study.summary().loc["1.s", "truth"].tolist() == [0, 1, 1] * 2


def test_under_vmap_it_takes_masks_and_regressors_and_a_bad_series_gets_no_order():
    x = np.random.default_rng(0).normal(size=150)
    rows = np.array([helpers.t_series([], [0.7], 3.0, 150) + x, np.ones(150)])
    rows[0, [40, 41, 90]] = np.nan

    def choose(y):
        return jm.estimate_order(y, 1, exog=x, mask=y == y, criterion="aic")

    orders = jax.tree.map(np.asarray, jax.jit(jax.vmap(choose))(rows))
    selection = jm.select_mar(rows[0], 1, exog=x, missing="skip", criterion="aic")
    assert_is_the_selection(jax.tree.map(lambda leaf: leaf[0], orders), selection, "aic")
    assert (orders.r[1], orders.s[1], orders.estimate.status[1]) == (-1, -1, jm.Status.CONSTANT)
    with pytest.raises(ValueError, match="Lower max_order"):
        jm.estimate_order(x[:15], 3)


@pytest.mark.parametrize("on_host", [False, True])
def test_the_tests_are_those_for_pandas(on_host):
    y, held = helpers.t_series([0.3], [0.6], 5.0, 200), {"psi1": 0.5, "df": 4.0}
    whole, restricted = (jm.estimate_mar(y, 1, 1, fixed=fixed) for fixed in (None, held))
    if on_host:
        whole, restricted = jax.tree.map(np.asarray, (whole, restricted))
    fit = jm.fit_mar(y, 1, 1)
    assert_allclose(whole.wald_test(held), fit.wald_test(held), rtol=1e-4)
    assert_allclose(whole.lr_test(restricted), fit.lr_test(held), rtol=1e-6)
    for test in (restricted.lr_test(whole), whole.lr_test(whole), restricted.wald_test(held)):
        assert np.isnan(test.pvalue)
    with pytest.raises(ValueError, match="Restrict it by `fixed`"):
        whole.lr_test(jm.estimate_mar(y, 1, 0))
    with pytest.raises(ValueError, match="must map some of"):
        whole.wald_test({"psi2": 0})


@pytest.mark.slow
def test_a_scale_that_turns_out_constant_adds_no_degree_of_freedom():
    def statistic(y):
        whole, causal = (
            jm.estimate_mar(y, 1, 1, volatility="gas", fixed=fixed) for fixed in (None, {"psi1": 0})
        )
        return whole.lr_test(causal), whole.converged & causal.converged

    model = jm.MAR([0.5], [], jm.StudentT(5.0))
    test, converged = jm.monte_carlo(model, statistic, 300, 300, key=KEY).values
    assert set(test.df[converged]) == {1}
