import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmar as jm
from tests.helpers import KEY, MIXED, finite_differences, slow

NOBS = 240
T = jm.MultivariateT(4.0, np.eye(2))
MODELS = {
    "mar": jm.MAR([0.3], [0.8], jm.StudentT(3.0), 0.5),
    "scale": jm.MAR([0.3], [0.7], jm.StudentT(4.0), volatility=jm.ScoreDriven(0.15, 0.9)),
    "marma": jm.MARMA([0.5], [0.7], [0.4], [], jm.StudentT(3.0)),
    "var": jm.MixedVAR(MIXED, T),
    "multiplicative": jm.MultiplicativeVAR([0.4 * np.eye(2)], [0.7 * np.eye(2)], T),
}
FITS = {
    "mar": ("mar", (1, 1), {}),
    "scale": ("mar", (1, 1), {"volatility": "gas"}),
    "marma": ("marma", (1, 1, 1), {}),
    "var": ("var", (1,), {"search": "quick"}),
    "multiplicative": ("multiplicative_var", (1, 1), {}),
}
DATES = np.arange(NOBS)
WITH_GAPS = ~np.isin(DATES, [0, 1, 3, 50, 51, 52, 120, 237])
MIDDLE = (DATES >= 20) & (DATES < 220)


def series(name, observed=True):
    y = np.array(MODELS[name].simulate(KEY, NOBS))
    y[~np.broadcast_to(observed, NOBS)] = np.nan
    return y


def estimate(name, y, **options):
    kind, orders, own = FITS[name]
    return getattr(jm, f"estimate_{kind}")(y, *orders, **own, **options)


@pytest.mark.parametrize("name", ["mar", "var", *map(slow, ["scale", "multiplicative"])])
def test_a_mask_is_missing_skip(name):
    y, (kind, orders, own) = series(name, WITH_GAPS), FITS[name]
    expected = getattr(jm, f"fit_{kind}")(y, *orders, missing="skip", cov_type="hessian", **own)
    fit = estimate(name, y, mask=WITH_GAPS)
    assert_allclose(fit.params, expected.params, rtol=0, atol=1e-8)
    assert_allclose(fit.bse, expected.bse, rtol=1e-4)
    assert fit.nobs == expected.nobs
    assert_allclose(fit.log_likelihood, expected.llf, rtol=0, atol=1e-8)
    assert_allclose(fit.model.log_likelihood(y, mask=~np.isnan(y)), expected.llf, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", [x if x in ("mar", "marma") else slow(x) for x in MODELS])
def test_masked_ends_are_a_shorter_sample_and_their_nan_reaches_no_gradient(name):
    model, y = MODELS[name], series(name, MIDDLE)
    fit, expected = estimate(name, y, mask=MIDDLE), estimate(name, y[MIDDLE])
    assert_allclose(fit.params, expected.params, rtol=0, atol=1e-8)

    @jax.jit
    def slopes(y, mask):
        def of(free, y):
            return model.constrain(free).log_likelihood(y, mask=mask)

        return jax.value_and_grad(of, (0, 1))(model.unconstrain(), y)

    (value, (of_model, of_y)), (plain, plain_slopes) = slopes(y, MIDDLE), slopes(y[MIDDLE], None)
    assert_allclose(value, plain)
    assert_allclose(of_model, plain_slopes[0], atol=1e-9)
    assert_allclose(of_y[MIDDLE], plain_slopes[1], atol=1e-9)
    assert not of_y[~MIDDLE].any()


def test_a_ragged_panel_with_regressors_fits_under_vmap_and_has_finite_gradients():
    lengths, exog = np.array([150, 240]), np.random.default_rng(0).normal(size=(NOBS, 1))
    masks, y = lengths[:, None] > DATES, series("mar")

    def psi(y, exog, mask):
        return jm.estimate_mar(y, 1, 1, exog=exog, mask=mask).params[1]

    panel, regressors = np.where(masks, y, np.nan), np.where(masks[..., None], exog, np.inf)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(psi, (0, 1))))(panel, regressors, masks)
    assert_allclose(values[0], jm.fit_mar(y[:150], 1, 1, exog=exog[:150]).params["psi1"], atol=1e-8)
    assert all(np.isfinite(each).all() and each[0, :150].any() for each in slopes)


def counts_for(name):
    return np.random.default_rng(1).integers(0, 4, NOBS - sum(MODELS[name].margins))


@pytest.mark.parametrize("name", [x if x in ("mar", "var") else slow(x) for x in MODELS])
def test_integer_weights_are_repeated_terms(name):
    model, y, counts = MODELS[name], series(name), counts_for(name)

    def repeated(params):
        dates = np.repeat(np.arange(len(counts)), counts)
        return model.with_params(params).log_likelihood_terms(y)[dates].sum()

    assert_allclose(model.log_likelihood(y, weights=counts), repeated(model.params), atol=1e-8)
    fit = estimate(name, y, weights=counts)
    assert fit.status == jm.Status.CONVERGED
    assert int(fit.nobs) == np.count_nonzero(counts)
    assert_allclose(fit.log_likelihood, repeated(fit.params), rtol=0, atol=1e-8)
    cov = np.linalg.inv(-jax.jit(jax.hessian(repeated))(fit.params))
    assert_allclose(cov @ jax.jit(jax.grad(repeated))(fit.params), 0, atol=1e-8)
    assert_allclose(fit.bse, np.sqrt(np.diag(cov)), rtol=1e-4)


def test_a_weighted_fit_is_scipys():
    y, weights = series("mar"), 0.99 ** np.arange(NOBS - 2)[::-1]

    def loss(x):
        u = y[1:] - x[0] * y[:-1]
        return -weights @ stats.t.logpdf(u[:-1] - x[1] * u[1:], x[2], x[4], x[3])

    expected = optimize.minimize(loss, MODELS["mar"].params, method="Nelder-Mead", tol=1e-10)
    assert_allclose(jm.estimate_mar(y, 1, 1, weights=weights).params, expected.x, atol=1e-5)


@pytest.mark.parametrize(("cov_type", "factor"), [("opg", 1e6), ("sandwich", 1)])
def test_only_the_sandwich_ignores_the_units_of_the_weights(cov_type, factor):
    y = series("mar")
    expected = jm.estimate_mar(y[:202], 1, 1, cov_type=cov_type)
    fit = jm.estimate_mar(y, 1, 1, weights=1e-6 * (DATES[2:] < 202), cov_type=cov_type)
    assert_allclose(fit.cov, factor * expected.cov, rtol=1e-4)


def test_a_weighted_sandwich_is_whites():
    y, weights = series("mar"), 0.99 ** np.arange(NOBS - 1)
    fit = jm.estimate_mar(y, 1, 0, "normal", weights=weights, cov_type="sandwich")
    x = np.column_stack([y[:-1], np.ones(NOBS - 1)])
    bread = np.linalg.inv(x.T * weights @ x)
    scores = x * (weights * (y[1:] - x @ bread @ (x.T * weights) @ y[1:]))[:, None]
    white = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    assert_allclose(fit.bse[np.array([0, 2])], white, rtol=0.03)


def test_an_estimate_is_differentiable_in_its_weights():
    y = series("mar")

    def params(discount):
        return jm.estimate_mar(y, 1, 1, weights=discount ** jnp.arange(NOBS - 2.0)).params

    expected = finite_differences(lambda x: params(x[0]), [0.99])[:, 0]
    assert_allclose(jax.jacfwd(params)(0.99), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("mar", {"mask": MIDDLE[1:]}, "each of the 240 dates"),
        ("mar", {"mask": 0.5 * MIDDLE}, "use weights"),
        ("mar", {"weights": np.ones(NOBS)}, "each of the 238 errors"),
        ("mar", {"weights": -np.ones(NOBS - 2)}, "not negative"),
        ("marma", {"mask": WITH_GAPS}, "cannot skip a gap"),
    ],
)
def test_bad_options_are_refused_and_give_nan_if_traced(name, options, message):
    model, y = MODELS[name], series(name)
    with pytest.raises(ValueError, match=message):
        estimate(name, y, **options)
    with pytest.raises(ValueError, match=message):
        model.log_likelihood(y, **options)
    if message in ("not negative", "cannot skip a gap"):
        assert np.isnan(jax.jit(lambda own: model.log_likelihood(y, **own))(options))
        assert jax.jit(lambda own: estimate(name, y, **own).status)(options) == jm.Status.NOT_FINITE


def test_too_little_data_is_a_status_and_gcov_takes_no_weights():
    y = series("mar")
    assert estimate("mar", y, mask=DATES < 0).status == jm.Status.TOO_SHORT
    assert estimate("mar", y, weights=np.zeros(NOBS - 2)).status == jm.Status.TOO_SHORT
    with pytest.raises(ValueError, match="takes no weights"):
        estimate("mar", y, method="gcov", weights=np.ones(NOBS - 2))


def test_a_masked_error_needs_no_weight_and_a_traced_mask_must_be_true_or_false():
    model = jm.MAR([0.3], [0.8], jm.StudentT(3.0))
    y, mask = model.simulate(KEY, 40), np.arange(40) < 30
    weighted = model.log_likelihood(y, mask=mask, weights=np.where(mask[2:], 2.0, np.nan))
    assert_allclose(weighted, 2 * model.log_likelihood(y[:30]))
    masked = jax.jit(lambda mask: model.log_likelihood(y, mask=mask))
    assert_allclose(masked(mask.astype(float)), weighted / 2)
    assert np.isnan(masked(0.99 ** np.arange(40)))
