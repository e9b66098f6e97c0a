"""Forecasts and backcasts of either model."""

from typing import Any

from jax import Array

from jaxmar.forecasting.law import Forecast
from jaxmar.forecasting.mar import forecast_mar, log_density_mar
from jaxmar.forecasting.options import Options
from jaxmar.forecasting.var import forecast_var, log_density_var
from jaxmar.kernels.arrays import Values, as_count, as_key, as_parameter, is_traced
from jaxmar.models import MAR, Model

DRAWS = 10_000
MAX_PATH_VALUES = 10**8


def forecast(
    model: Model,
    y: Values,
    steps: int,
    *,
    key: Array,
    draws: int = DRAWS,
    exog: Values = None,
    stationary: str = "auto",
    sampler: str = "sir",
    bandwidth: Values = None,
    backward: bool = False,
) -> Forecast:
    """The law of the next `steps` values of y, as paths; for one series, the first by quadrature.

    The formulas are those of Gourieroux and Jasiak (2016, section 3, and 2024, section 3).

    Args:
        model: A `MAR` or a `MixedVAR`, whose parameters are taken as known.
        y: The series up to the forecast's origin.
        steps: The horizon.
        key: A JAX random key.
        draws: The number of paths.
        exog: The regressors at the dates of y and of the forecast, and at as many later ones as you
            know: a model with leads anticipates them. After the last row they are assumed to be at
            their mean over the dates of y. In a backcast, the last row is that of the end of y.
        stationary: How to get the stationary density of the noncausal state: "closed_form" (normal
            errors, or a MAR with Cauchy errors and one lead), "exact" (one noncausal root),
            "simulated", or from the sample by "kernel" or, for a MAR, "look_ahead". "auto" takes
            the first of these that applies.
        sampler: "sir", or for comparison on a MAR "gaussian" (the proposal of 2016) or "lls" (that
            of Lanne, Luoto and Saikkonen).
        bandwidth: For `stationary="kernel"`, in the units of u, or for a VAR in standard deviations
            of the state.
        backward: Whether to backcast. Step 1 is then the date just before y.
    """
    steps, draws = as_count(steps, "steps", 1), as_count(draws, "draws", 2)
    if steps * draws > MAX_PATH_VALUES:
        raise ValueError(f"steps times draws may be at most {MAX_PATH_VALUES:,}. Use fewer draws.")
    options = _options(model, exog, stationary, bandwidth, backward)
    if isinstance(model, MAR):
        return forecast_mar(model, y, steps, as_key(key), draws, sampler, options)
    if sampler != "sir":
        raise ValueError(f"sampler={sampler!r} is for a MAR. Leave it out.")
    return forecast_var(model, y, steps, as_key(key), draws, options)


def predictive_log_density(
    model: Model,
    y: Values,
    future: Values,
    *,
    exog: Values = None,
    stationary: str = "auto",
    bandwidth: Values = None,
    backward: bool = False,
) -> Array:
    """The joint log density of the next values of y, differentiable in every argument.

    The last axis of `future` is the step, or for a VAR the last two are the step and the series.
    Any others index a grid of paths. The keywords are those of `forecast`. Unless the stationary
    density is closed-form or exact, the result is normalised: exactly for one step, and to a few
    per cent beyond that or with `Independent` errors.
    """
    options = _options(model, exog, stationary, bandwidth, backward)
    if isinstance(model, MAR):
        return log_density_mar(model, y, future, options)
    return log_density_var(model, y, future, options)


def _options(
    model: Any, exog: Values, stationary: str, bandwidth: Values, backward: bool
) -> Options:
    if not isinstance(model, Model):
        raise ValueError(
            f"model must be a MAR or a MixedVAR, but is a {type(model).__name__}. Of a fit, pass "
            "its `.model`."
        )
    model.noise.require_density()
    if bandwidth is not None:
        bandwidth = as_parameter(bandwidth, "bandwidth", 0)
        if stationary != "kernel" or (not is_traced(bandwidth) and bandwidth <= 0):
            raise ValueError("bandwidth must be positive, and needs stationary='kernel'.")
    return Options(exog, stationary, bandwidth, bool(backward))
