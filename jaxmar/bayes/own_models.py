"""What to do with the draws of one's own numpyro model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from jaxmar._utils.arrays import Values, as_count, as_key
from jaxmar.bayes.blocks import Series
from jaxmar.forecasting import Forecast
from jaxmar.forecasting import forecast as forecast_of
from jaxmar.forecasting.base import DRAWS
from jaxmar.forecasting.pooling import pool
from jaxmar.inference.bootstrap import MODELS_IN_A_FORECAST, rows_of
from jaxmar.models import Model, as_model
from jaxmar.results.fits.posterior import arviz_from


def forecast(
    models: Model, y: Values, steps: int, *, key: Array, draws: int = DRAWS, **options: Any
) -> Forecast:
    """The posterior predictive law of one series: the pool of the forecasts of up to 200 draws.

    Args:
        models: A model whose parameters have the draw as their one leading axis, such as
            `jaxmar.MAR([], samples["psi"], jaxmar.StudentT(samples["df"], samples["scale"]))`.
        y: The series up to the forecast's origin, in the terms of the model.
        steps: The horizon.
        key: A JAX random key.
        draws: The number of paths, over all the models.
        options: `exog`, `stationary` and the other keywords of `jaxmar.forecast`.
    """
    if len(shape := as_model(models).batch_shape) != 1:
        raise ValueError(
            f"The parameters must have one leading axis, for the draws, but have {shape}. Of a "
            "panel take one series, as in samples['psi'][:, 0]."
        )
    count = min(shape[0], MODELS_IN_A_FORECAST)
    chosen = rows_of(models, np.arange(count) * shape[0] // count)
    share = max(-(-as_count(draws, "draws", 2) // count), 2)

    def of_one(model: Model, key: Array) -> Forecast:
        return forecast_of(model, y, steps, key=key, draws=share, **options)

    return pool(jax.vmap(of_one)(chosen, jax.random.split(as_key(key), count)), draws=draws)


def to_arviz(mcmc: Any, *arguments: Any, **keywords: Any) -> Any:
    """The draws of your own model for ArviZ, with a log-likelihood for each error of a `Series`.

    numpyro's own would give one for each whole series. Errors that touch a masked date are left
    out, and the rest of a site's are laid end to end.

    Args:
        mcmc: A `numpyro.infer.MCMC` that has run.
        arguments: Those that `mcmc.run` passed on to the model.
        keywords: Likewise.
    """
    samples = mcmc.get_samples(group_by_chain=True)

    def pointwise(sample: dict[str, Array]) -> dict[str, Array]:
        model = numpyro.handlers.substitute(mcmc.sampler.model, sample)
        sites = numpyro.handlers.trace(model).get_trace(*arguments, **keywords)
        return {name: _terms(site) for name, site in sites.items() if site.get("is_observed")}

    by_site = jax.lax.map(lambda chain: jax.lax.map(pointwise, chain), samples)
    counted = {
        name: np.asarray(x)[..., ~np.isnan(x).all(axis=(0, 1))] for name, x in by_site.items()
    }
    diverging = mcmc.get_extra_fields(group_by_chain=True).get("diverging")
    return arviz_from(
        posterior=samples,
        log_likelihood={name: values for name, values in counted.items() if values.size},
        sample_stats={} if diverging is None else {"diverging": diverging},
    )


def _terms(site: dict[str, Any]) -> Array:
    law = site["fn"]
    if isinstance(law, dist.Unit):
        return jnp.zeros(0)
    terms = _of_each_error(law, site["value"])
    return (law.log_prob(site["value"]) if terms is None else terms).ravel()


def _of_each_error(law: Any, value: Array) -> Array | None:
    """None unless it is a `Series`, perhaps expanded, masked or made one event."""
    if isinstance(law, Series):
        return law.log_prob_terms(value)
    wrappers = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)
    terms = _of_each_error(law.base_dist, value) if isinstance(law, wrappers) else None
    if terms is None or not isinstance(law, dist.MaskedDistribution):
        return terms
    mask = jnp.broadcast_to(law._mask, law.batch_shape)
    return jnp.where(mask.reshape(mask.shape + (1,) * (terms.ndim - mask.ndim)), terms, jnp.nan)
