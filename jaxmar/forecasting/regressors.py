"""How far beyond its horizon a forecast needs the regressors, which its leads anticipate."""

import jax
import numpy as np

from jaxmar._utils.devices import for_one_series
from jaxmar.models import Model

_TOLERANCE = 0.05
"""What the missing regressors may add to a series, over the peak effect of a typical error."""
_FREQUENCIES = 4096
_MODELS_OF_A_STACK = 9


def rows_beyond(model: Model, deviations: np.ndarray, backward: bool = False) -> int:
    """The dates after the horizon at which regressors that stray so far from their mean matter."""
    if model.params.ndim == 2:
        chosen = np.linspace(0, len(model.params) - 1, _MODELS_OF_A_STACK).astype(int)
        each = (jax.tree.map(lambda leaf, k=k: leaf[k], model) for k in chosen)
        return int(np.median([rows_beyond(one, deviations, backward) for one in each]))
    with for_one_series():
        weights, beta, shocks = map(np.asarray, model.equation())
    powers = np.arange(len(weights)) - model.margins[1]
    phases = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(_FREQUENCIES), powers))
    # Row k is the effect of an error on y at k dates later, so the last rows are anticipations.
    responses = np.fft.irfft(np.linalg.inv(np.tensordot(phases, weights, 1)), axis=0)
    typical = np.linalg.norm(responses @ shocks, axis=-1).max(axis=0)
    unknown = responses[1:] if backward else responses[::-1]
    effects = np.abs(unknown[: _FREQUENCIES // 2] @ beta) @ np.abs(deviations).max(axis=0)
    missing = np.cumsum(effects[::-1], axis=0)[::-1]
    return int(np.sum((missing > _TOLERANCE * typical).any(axis=1)))
