"""Simulators, grids, and statistics that ask for the model or a key."""

import collections
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmar as jm
from jaxmar.batch import executor
from tests.helpers import KEY

MODEL = jm.MAR([], [0.5], jm.StudentT(4.0))


def noise(key, nobs):
    return jax.random.normal(key, (nobs,))


def with_a_break(size, share):
    def simulate(key, nobs):
        def step(level, error):
            return 0.5 * level + size * error, level

        return jax.lax.scan(step, 1.0, noise(key, nobs))[1].at[int(share * nobs) :].add(9)

    return simulate


def plain_loop(simulator, nobs, count):
    return [simulator(jax.random.fold_in(KEY, index), nobs) for index in range(count)]


@pytest.mark.parametrize("chunk_size", [1, 4])
def test_simulators_that_differ_in_floats_share_one_program(monkeypatch, chunk_size):
    def run(sizes):
        designs = jm.grid(lambda size: with_a_break(size, 0.5), size=sizes)
        return jm.monte_carlo(designs, lambda y: y, 6, 3, key=KEY, chunk_size=chunk_size)

    monkeypatch.setattr(executor, "_executables", collections.OrderedDict())
    study = run([0, 0.5, 2])
    assert len(executor._executables) == 1
    for (size, _), values in study.values.items():
        assert_allclose(values, plain_loop(with_a_break(size, 0.5), 6, 3))


def test_a_simulator_may_need_the_values_of_its_factors():
    designs = jm.grid(with_a_break, size=[1.0], share=[0.3, 0.7])
    for (*levels, _), values in jm.monte_carlo(designs, lambda y: y, 6, 3, key=KEY).values.items():
        assert_allclose(values, plain_loop(with_a_break(*levels), 6, 3))


def test_a_grid_runs_the_simulators_that_it_holds():
    def scaled_noise(size):
        return lambda key, nobs: size * noise(key, nobs)

    generator, factor = np.random.default_rng(0), 1.0
    grids = [
        jm.grid(build, size=[1.0, 2.0])
        for build in (
            lambda size: scaled_noise(size * factor),
            lambda size: scaled_noise(size * generator.normal()),
            lambda size: scaled_noise(size if isinstance(size, float) else 1.0),
        )
    ]
    factor += 1e-10
    for designs in grids:
        for (size, _), values in jm.monte_carlo(designs, lambda y: y, 3, 2, key=KEY).values.items():
            assert_allclose(values, plain_loop(designs[size,], 3, 2), rtol=1e-13)


class Regression(eqx.Module):
    slope: float

    def __call__(self, key, nobs):
        x, errors = jax.random.normal(key, (2, nobs))
        return {"x": x, "y": self.slope * x + errors}


def test_a_simulator_may_be_a_module_and_give_a_pytree():
    def residuals(data, model):
        return data["y"] - model.slope * data["x"]

    values = jm.monte_carlo([Regression(1.0), Regression(5.0)], residuals, 4, 2, key=KEY).values
    expected = plain_loop(lambda key, nobs: jax.random.normal(key, (2, nobs))[1], 4, 2)
    assert_allclose(list(values.values()), [expected] * 2)


def test_a_grid_of_any_orders_and_laws_gives_each_design_its_own_series_and_model():
    laws = {"t": jm.StudentT(3.0), "Cauchy": jm.Cauchy(2.0)}
    designs = jm.grid(
        lambda psi, law: jm.MAR([], psi, law), psi=[[0.5], [0.1, 0.2], [0.8]], law=laws
    )
    study = jm.monte_carlo(designs, lambda y, model: model.residuals(y)[:2], 5, 2, key=KEY)
    for labels, model in designs.items():
        expected = [model.residuals(y)[:2] for y in plain_loop(model.simulate, 5, 2)]
        assert_allclose(study.values[*labels, 5], expected)
    for table in (study.summary(), study.to_frame()):
        assert table.iloc[0, :3].to_dict() == {"psi": "[0.5]", "law": "t", "nobs": 5}


def test_the_statistics_key_is_independent_of_all_that_the_series_draws():
    def children(key, nobs):
        return jax.vmap(jax.random.normal)(jnp.append(jax.random.split(key, nobs - 1), key))

    drawn = jm.monte_carlo(
        children, lambda y, key: jnp.append(y, children(key, 4)), 4, 5000, key=KEY
    )
    assert len(np.unique(drawn.values)) == drawn.values.size
    assert np.abs(np.corrcoef(drawn.values.T) - np.eye(8)).max() < 0.06
    assert stats.kstest(drawn.values[:, -1], "norm").pvalue > 0.01


def scaled(y, factor):
    return factor * y[0]


@pytest.mark.parametrize(
    "statistic",
    [
        lambda y, key=2, model=None: key * y[0],
        lambda model: 2 * model[0],
        lambda y, model, /: y[0] / model.psi[0],
        jax.jit(lambda y, *, model: y[0] / model.psi[0]),
        functools.partial(scaled, factor=2),
        functools.wraps(scaled)(lambda *y: scaled(*y, 2)),
    ],
)
def test_only_required_parameters_after_the_series_are_filled_in(statistic):
    found = jm.monte_carlo(MODEL, statistic, 3, 2, key=KEY).values
    assert_allclose(found, 2 * np.array(plain_loop(MODEL.simulate, 3, 2))[:, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"statistic": scaled}, "requires 'factor', but a study fills in only"),
        ({"statistic": 3}, "must be a function"),
        ({"model": [MODEL, lambda key, nobs: noise(key, nobs + 50)]}, r"nobs = 9 .* shape \(59,\)"),
        ({"model": lambda key, nobs: jax.random.normal(key)}, r"returns the shape \(\)"),
        ({"model": lambda key: noise(key, 9)}, r"function of \(key, nobs\)"),
        ({"model": lambda key, nobs: np.cumsum(np.asarray(noise(key, nobs)))}, "not NumPy"),
        ({"model": noise, "exog": np.ones(9)}, "takes no exog"),
        (
            {"model": jm.grid(lambda x: lambda *_: jm.MAR([x], [], MODEL.noise), x=[1.5])},
            "In the simulator at {'x': 1.5}",
        ),
        ({"model": jm.MAR}, "model must be"),
    ],
)
def test_a_mistake_is_named_before_any_work(change, message, tmp_path):
    options = {"model": MODEL, "statistic": jnp.mean, "checkpoint": tmp_path / "study.npz"}
    with pytest.raises(ValueError, match=message):
        jm.monte_carlo(**options | change, nobs=9, key=KEY)
    assert not list(tmp_path.iterdir())


def test_a_simulator_that_ignores_its_key_gets_a_warning():
    with pytest.warns(UserWarning, match="every replication has the same series"):
        jm.monte_carlo(lambda _, n: np.random.default_rng().normal(size=n), jnp.mean, 3, 2, key=KEY)


@pytest.mark.parametrize(
    ("build", "factors", "message"),
    [
        (lambda psi: jm.MAR([], [psi], jm.Cauchy()), {"psi": [0.5, 1.5]}, "At psi=1.5"),
        (lambda psi: MODEL, {"psi": [0.5, 0.5]}, "a different label for each"),
        (lambda psi: MODEL, {"psi": []}, "at least one level"),
        (lambda psi: psi, {"psi": [0.5]}, "returns a float"),
        (lambda nobs: MODEL, {"nobs": [50]}, "Give sample sizes to monte_carlo"),
    ],
)
def test_a_bad_grid_is_named(build, factors, message):
    with pytest.raises(ValueError, match=message):
        jm.grid(build, **factors)


def test_a_test_a_bootstrap_and_a_forecasts_score_fit_in_a_statistic():
    """For a normal AR(1), each has a known answer."""

    def fit(y):
        return jm.estimate_mar(y, 1, 0, "normal")

    def statistic(y, model, key):
        own, keys = fit(y[:-1]), jax.random.split(key, 21)
        refits = jax.lax.map(lambda key: fit(own.model.simulate(key, len(y))).params[0], keys[1:])
        return {
            "test": own.wald_test({"phi1": model.phi[0]}),
            "variance": refits.var(ddof=1),
            "score": jm.forecast(own.model, y[:-1], 1, key=keys[0]).log_score(y[-1:])[0],
        }

    study = jm.monte_carlo(jm.MAR([0.5], [], jm.Normal()), statistic, 400, 1000, key=KEY)
    truth = {"test.pvalue": 0.5, "variance": 0.75 / 400, "score": -stats.norm.entropy()}
    table = study.summary(truth).loc[list(truth)]
    assert (table["bias"].abs() < 3 * table["bias_mcse"] + 0.01 * table["truth"].abs()).all()
    assert abs(study.rates().loc["test.pvalue", "rate"] - 0.05) < 0.02
