import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import stats

import jaxmar as jm
from jaxmar.bayes.own_models import _of_each_error
from tests import helpers
from tests.helpers import KEY, MIXED

PSI = np.array([[0.5, 0.2], [0.8, -0.1], [-0.3, 0.1]])
SCALES = np.array([1.0, 2.0, 0.5])
PANEL = helpers.t_series([], [0.7], 3.0, (3, 40))
MASK = np.arange(40) < np.array([[40], [25], [33]])


@pytest.fixture(autouse=True)
def as_numpyro_needs():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def in_a_plate(panel=None, mask=None, count=3):
    df = numpyro.sample("df", dist.LogNormal(1.0, 0.3))
    with numpyro.plate("series", count):
        psi = jm.bayes.stationary_prior("psi", 2)
        scale = numpyro.sample("scale", dist.LogNormal())
        model = jm.MAR([0.3], psi, jm.StudentT(df, scale))
        numpyro.sample("y", jm.bayes.Series(model, 40, mask=mask), obs=panel)


def test_a_plates_density_is_the_sum_over_its_series():
    mask = MASK & (np.arange(40) != 7)
    panel = np.where(mask, PANEL, np.nan)
    values = {"df": 3.0, "psi_partials": PSI, "scale": SCALES}
    total, sites = log_density(in_a_plate, (panel, mask), {}, values)
    errors = [
        helpers.residuals([0.3], psi, 0, y)
        for psi, y in zip(np.asarray(sites["psi"]["value"]), panel, strict=True)
    ]
    expected = np.nansum(stats.t.logpdf(errors, 3, scale=SCALES[:, None])) + 6 * np.log(0.5)
    expected += stats.lognorm.logpdf(3, 0.3, scale=np.e) + stats.lognorm.logpdf(SCALES, 1).sum()
    assert sites["y"]["fn"].batch_shape == (3,)
    assert_allclose(total, expected, rtol=0, atol=1e-10)
    slopes = jax.grad(lambda x: log_density(in_a_plate, (panel, mask), {}, x)[0])(values)
    assert all(np.isfinite(slope).all() for slope in slopes.values())


def test_a_plates_program_does_not_grow_with_its_series():
    def size(count):
        values = {"df": 3.0, "psi_partials": np.zeros((count, 2)), "scale": np.ones(count)}
        slope = jax.grad(lambda x, y: log_density(in_a_plate, (y, y == 0, count), {}, x)[0])
        return jax.jit(slope).lower(values, np.zeros((count, 40))).as_text().count("\n")

    assert size(500) == size(5)


def test_predictive_draws_each_series_from_its_own_model():
    given = {"df": np.full(200, 50.0), "psi_partials": np.zeros((200, 3, 2))}
    paths = Predictive(in_a_plate, given | {"scale": np.tile(SCALES, (200, 1))})(KEY)["y"]
    assert paths.shape == (200, 3, 40)
    assert_allclose(paths.std(axis=(0, 2)), SCALES * np.sqrt(50 / 48 / 0.91), rtol=0.03)
    assert abs(np.corrcoef(paths[:, 0].ravel(), paths[:, 1].ravel())[0, 1]) < 0.05


class Logistic(jm.ScalarNoise):
    scale: float

    def standard_log_prob(self, z):
        return jax.scipy.stats.logistic.logpdf(z)

    def standard_sample(self, key, shape):
        return jax.random.logistic(key, shape)


def matrices(x, matrix):
    return np.asarray(x)[..., None, None, None] * matrix


BUILDERS = {
    "scale": lambda x: jm.MAR(
        [0.3], [0.5], jm.SkewT(3.0, 1 + x), volatility=jm.ScoreDriven(x, 0.9)
    ),
    "own law": lambda x: jm.MAR([], [0.5], Logistic(x), x),
    "marma": lambda x: jm.MARMA([], [0.5], np.asarray(x)[..., None], [], jm.Cauchy(x)),
    "var": lambda x: jm.MixedVAR(matrices(1 + x, MIXED), jm.MultivariateT(3 + x, np.eye(2))),
    "multiplicative": lambda x: jm.MultiplicativeVAR(
        [], matrices(x, MIXED), jm.MultivariateNormal(np.eye(2))
    ),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_leading_axes_broadcast_in_every_model(name):
    build, x = BUILDERS[name], np.array([[0.1], [0.2]])
    series = jm.bayes.Series(build(x), 40, mask=MASK)
    assert series.batch_shape == (2, 3)
    paths = series.sample(KEY)
    values = series.log_prob(paths)
    for i, k in [(0, 1), (1, 2)]:
        assert_allclose(values[i, k], build(x[i, 0]).log_likelihood(paths[i, k][MASK[k]]))
    assert_allclose(np.nansum(series.log_prob_terms(paths), axis=-1), values)


def test_a_batch_of_laws_is_a_numpyro_distribution():
    law = jm.bayes.ErrorLaw(jm.StudentT(3.0, SCALES))
    assert_allclose(law.log_prob(PANEL.T), stats.t.logpdf(PANEL.T, 3, scale=SCALES))
    assert_allclose(law.cdf(law.sample(KEY, (4000,))).mean(axis=0), 0.5, atol=0.02)
    assert_allclose(law.icdf(0.9), stats.t.ppf(0.9, 3, scale=SCALES))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda model: jm.MAR([], 3 * PSI, jm.Cauchy()), r"At \[0\] of the leading axes"),
        (lambda model: jm.MAR([], PSI, jm.Cauchy(np.ones(2))), "do not broadcast"),
        (lambda model: jm.MAR([], [SCALES / 3], jm.Cauchy()), "one array whose leading axes"),
        (lambda model: model.residuals(PANEL[0]), "takes one model"),
        (lambda model: jm.forecast(model, PANEL[0], 1, key=KEY), "bayes.forecast"),
        (lambda model: jm.bayes.Series(model, 40).log_prob(PANEL.T), "each series is a row"),
        (lambda model: jm.bayes.Series(model, 40, mask=MASK.T), "each series is a row"),
        (lambda _: jm.bayes.Series(BUILDERS["marma"](0.1), 3, mask=[1, 0, 1]), "cannot skip"),
    ],
)
def test_mistakes_are_named(action, message):
    with pytest.raises(ValueError, match=message):
        action(jm.MAR([], PSI, jm.Cauchy()))


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
def test_arviz_gets_a_term_for_each_error_of_an_own_model():
    mcmc = MCMC(NUTS(in_a_plate), num_warmup=30, num_samples=20, progress_bar=False)
    mcmc.run(KEY, PANEL, mask=MASK)
    terms = np.asarray(jm.bayes.to_arviz(mcmc, PANEL, mask=MASK).log_likelihood["y"])
    last = {name: np.asarray(x[-1]) for name, x in mcmc.get_samples().items()}
    errors = helpers.residuals([0.3], last["psi"][1], 0, PANEL[1, :25])
    assert terms.shape == (1, 20, MASK.sum() - 9)
    assert_allclose(terms[0, -1, 37:59], stats.t.logpdf(errors, last["df"], scale=last["scale"][1]))


def test_a_forecast_from_draws_is_their_mixture():
    phi = np.linspace(0.2, 0.8, 7)
    law = jm.bayes.forecast(jm.MAR(phi[:, None], [], jm.Normal()), [3.0], 2, key=KEY)
    assert law.paths.shape == (10_000, 2)
    assert_allclose(law.cdf(1.0)[0], stats.norm.cdf(1, 3 * phi).mean())
    assert_allclose(
        law.cdf(1.0)[1], stats.norm.cdf(1, 3 * phi**2, np.hypot(1, phi)).mean(), atol=0.02
    )
    with pytest.raises(ValueError, match="one leading axis"):
        jm.bayes.forecast(jm.MAR([0.5], [], jm.Normal()), [3.0], 2, key=KEY)


@pytest.mark.parametrize(
    "law", [jm.StudentT(5.0, np.ones(2)), jm.MultivariateNormal(np.ones((2, 1, 1)))]
)
def test_the_laws_of_a_stack_draw_independently(law):
    first, second = np.asarray(law.sample(KEY, 4000)).reshape(4000, 2).T
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.06


def test_a_coefficient_for_each_series_that_lacks_its_axis_gets_a_warning():
    law, psi = jm.StudentT(3.0, np.ones(3)), np.array([0.1, 0.2, 0.3])
    with pytest.warns(UserWarning, match=r"pass psi\[..., None\]"):
        jm.MAR([], psi, law)
    assert [jm.MAR([], each, law).s for each in (psi[..., None], psi[None])] == [1, 3]


def test_each_series_may_have_its_own_prior_of_partials():
    def model():
        with numpyro.plate("series", 2):
            jm.bayes.stationary_prior("psi", 1, dist.Beta(np.array([[2.0], [18.0]]), 2.0))

    draws = numpyro.infer.Predictive(model, num_samples=2000)(KEY)["psi"]
    assert_allclose(draws.mean(axis=0), [[0.5], [0.9]], atol=0.02)


def test_a_wrapped_series_still_has_a_term_for_each_error():
    series = jm.bayes.Series(jm.MAR([0.3], [], jm.Normal()), PANEL.shape[1]).expand([len(PANEL)])
    wrapped = series.mask(np.arange(len(PANEL)) > 0).to_event(1)
    terms = _of_each_error(wrapped, PANEL)
    assert np.isnan(terms[0]).all()
    assert_allclose(terms[1:], stats.norm.logpdf(PANEL[1:, 1:] - 0.3 * PANEL[1:, :-1]))
    with pytest.raises(ValueError, match="true where y is observed"):
        jm.bayes.Series(series.base_dist.model, 9, mask=np.arange(9) == 4)
