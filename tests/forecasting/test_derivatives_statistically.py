"""Gradients of forecasts against finite differences of much larger simulations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmar as jm
from tests.helpers import KEY, report

STEPS = 6
DRAWS = 40_000
REPEATS = 8
REFERENCE_RUNS = 24


def ending_at(last, *earlier):
    return jnp.append(jnp.array(earlier), last)


def one_lead(phi, psi, df, last):
    return jm.MAR([phi], [psi], jm.StudentT(df)), ending_at(last, 5.0, 8.0, 12.0)


def two_leads(first, second, scale, last):
    return jm.MAR([0.3], [first, second], jm.StudentT(3.0, scale)), ending_at(last, 3.0, 5.0, 7.0)


def changing_scale(psi, impact, scale, last):
    volatility = jm.ScoreDriven(impact, 0.9)
    model = jm.MAR([0.3], [psi], jm.StudentT(4.0, scale), volatility=volatility)
    return model, ending_at(last, 1.0, -1.0, 0.5, 2.0, 3.0, 5.0, 7.0)


def moving_average(psi, theta, const, last):
    model = jm.MARMA([0.3], [psi], [theta], [], jm.StudentT(4.0), const)
    return model, ending_at(last, 1.0, -1.0, 0.5, 2.0, 3.0, 5.0, 7.0)


def var(own, cross, df, last):
    coefs = jnp.array([[0.7, cross], [0.2, own]])
    y = jnp.array([[4.0, 7.0], [5.0, 0.0]]).at[-1, -1].set(last)
    return jm.MixedVAR(coefs, jm.MultivariateT(df, jnp.eye(2))), y


CASES = {
    "one lead": (one_lead, [0.3, 0.85, 3.0, 15.0], [0.03, 0.01, 0.2, 0.5], "auto"),
    "two leads": (two_leads, [0.6, 0.2, 1.0, 9.0], [0.015, 0.015, 0.05, 0.4], "auto"),
    "the scale": (changing_scale, [0.8, 0.1, 1.0, 9.0], [0.015, 0.02, 0.05, 0.4], "auto"),
    "a MARMA": (moving_average, [0.8, 0.4, 0.1, 9.0], [0.015, 0.04, 0.05, 0.4], "auto"),
    "a VAR": (var, [1.1, 0.3, 4.0, 9.0], [0.015, 0.03, 0.3, 0.4], "auto"),
    "a VAR, exactly": (var, [1.1, 0.3, 4.0, 9.0], [0.015, 0.03, 0.3, 0.4], "exact"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_gradients_match_finite_differences(name):
    build, point, steps, stationary = CASES[name]

    def answers(parameters, key):
        law = jm.forecast(*build(*parameters), STEPS, key=key, draws=DRAWS, stationary=stationary)
        law = law.marginal(1) if law.paths.ndim == 3 else law
        rows = [law.mean(), law.cdf(point[-1] / 3), law.quantile(0.25), law.crash_probability()]
        return jnp.stack([*rows, law.crps(jnp.full(STEPS, point[-1] / 2))])[:, 1:]

    values, slopes = jax.jit(answers), jax.jit(jax.jacfwd(answers))
    keys = jax.random.split(KEY, REPEATS + REFERENCE_RUNS)
    gradients = np.array([slopes(jnp.array(point), key) for key in keys[:REPEATS]])
    differences = np.array(
        [
            [values(point + shift, key) - values(point - shift, key) for shift in np.diag(steps)]
            for key in keys[REPEATS:]
        ]
    )
    differences = np.moveaxis(differences, 1, -1) / (2 * np.array(steps))
    expected = differences.mean(axis=0)
    reference_variance = differences.var(axis=0, ddof=1) / REFERENCE_RUNS
    variance = gradients.var(axis=0, ddof=1)

    def share_of_allowance(estimate, variance):
        allowance = np.maximum(0.1 * np.abs(expected), 3 * np.sqrt(variance + reference_variance))
        return np.abs(estimate - expected) / allowance

    single = share_of_allowance(gradients, variance)
    averaged = share_of_allowance(gradients.mean(axis=0), variance / REPEATS)
    is_clear = np.abs(expected) > 10 * np.sqrt(reference_variance)
    misses = np.abs(gradients / expected - 1)[:, is_clear]
    report(f"{name}: within 10% or 3 errors", f"{np.mean(single <= 1):.1%} of {single.size}")
    report("median relative error", f"{np.median(misses):.1%}")
    report("the same of the mean of 8", f"{np.mean(averaged <= 1):.1%}, worst {averaged.max():.2f}")
    # Three errors are exceeded by chance, in 0.3% of cases if the errors are known.
    assert np.mean(single <= 1) >= 0.99
    assert np.mean(averaged <= 1) >= 0.97
