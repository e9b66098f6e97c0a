import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmar as jm
from tests.helpers import slow, t_series

SERIES = t_series([0.3], [0.8], 3, (1003, 200))


def statistic(y):
    return {"mean": y.mean(), "ends": (y[:2], y[-1] > 0), "nothing": y[:0]}


@pytest.mark.parametrize("chunk_size", [None, 1, 7, 2000])
def test_any_pytree_comes_back_in_order(chunk_size):
    values = jm.map_series(statistic, SERIES, chunk_size=chunk_size)
    assert isinstance(values["mean"], np.ndarray)
    assert_allclose(values["mean"], SERIES.mean(axis=1))
    assert_array_equal(values["ends"][0], SERIES[:, :2])
    assert_array_equal(values["ends"][1], SERIES[:, -1] > 0)


def test_precision_ignores_the_global_flag():
    with jax.enable_x64(False):
        assert_array_equal(jm.map_series(lambda y: y[0], SERIES), SERIES[:, 0])
    assert jm.map_series(jnp.mean, SERIES, dtype=np.float32).dtype == np.float32


def test_lists_integers_and_tuples_are_accepted():
    assert_allclose(jm.map_series(jnp.mean, [[1, 2], [3, 6]]), [1.5, 4.5])
    assert_allclose(
        jm.map_series(lambda pair: pair[0][pair[1]], (SERIES[:2], [3, 1])), SERIES[[0, 1], [3, 1]]
    )


def test_bad_series_fail_alone():
    batch = SERIES[:12].copy()
    batch[3, 50], batch[8] = np.nan, 2.5
    mixed, clean = (
        jm.map_series(lambda y: jm.estimate_mar(y, 1, 1), each) for each in (batch, SERIES[:12])
    )
    assert mixed.status[[3, 8]].tolist() == [jm.Status.NOT_FINITE, jm.Status.CONSTANT]
    assert np.flatnonzero(~mixed.converged).tolist() == [3, 8]
    assert_array_equal(mixed.params[mixed.converged], clean.params[mixed.converged])
    assert_allclose(mixed.params[4], jm.estimate_mar(batch[4], 1, 1).params, rtol=1e-9)


def test_a_statistic_is_known_by_what_it_computes(compilations):
    settings = {"power": 2, "weights": np.ones(200)}

    def moment(y):
        return jax.lax.scan(
            lambda total, x: (total + x ** settings["power"], None), 0.0, y * settings["weights"]
        )[0]

    assert_allclose(jm.map_series(moment, SERIES), np.sum(SERIES**2, axis=1))
    settings["power"] = 4
    assert_allclose(jm.map_series(moment, SERIES), np.sum(SERIES**4, axis=1))
    settings["weights"] = np.full(200, 2.0)
    assert_allclose(jm.map_series(moment, SERIES), 16 * np.sum(SERIES**4, axis=1))
    compilations.clear()
    jm.map_series(lambda y: moment(y), 3 * SERIES[:50])
    assert not compilations


def test_progress_is_silent_when_nobody_watches(capsys, monkeypatch):
    bars = []
    monkeypatch.setattr(
        "tqdm.std.tqdm.close", lambda bar: bars.append((bar.disable, bar.n, bar.total))
    )
    jm.map_series(jnp.mean, SERIES)
    assert not bars
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    jm.map_series(jnp.mean, SERIES)
    assert bars[-1] == (False, 1003, 1003)


@pytest.mark.parametrize(
    ("function", "series", "message"),
    [
        (jnp.mean, SERIES[0], "number of series, nobs"),
        (jnp.mean, SERIES[:0], "at least one"),
        (jnp.mean, [[1, 2], [1]], "differ in length"),
        (jnp.mean, pd.DataFrame(SERIES), "in columns"),
        (lambda y: np.sort(np.asarray(y)), SERIES, "must be traceable"),
        (lambda y: None, SERIES, "must return arrays"),
    ],
)
def test_bad_arguments_are_named(function, series, message):
    with pytest.raises(ValueError, match=message):
        jm.map_series(function, series)


@pytest.mark.parametrize("kind", ["mar", slow("var")])
def test_the_wide_form_of_an_accelerator_gives_the_same_fits(kind):
    def fit(y):
        found = jm.estimate_mar(y, 1, 1) if y.ndim == 1 else jm.estimate_var(y, 1)
        return found.log_likelihood, found.status

    series = SERIES[:300] if kind == "mar" else np.stack([SERIES[:300], SERIES[300:600]], axis=-1)
    assert_allclose(jm.map_series(fit, series, chunk_size=256), jm.map_series(fit, series))


@pytest.mark.parametrize("chunk_size", [None, 4])
def test_a_statistic_may_return_python_numbers(chunk_size):
    values = jm.map_series(lambda y: (len(y), 0.5, True), SERIES[:5], chunk_size=chunk_size)
    assert [each.tolist() for each in values] == [[200] * 5, [0.5] * 5, [True] * 5]
