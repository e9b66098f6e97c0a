"""What forecasts of both models may be told."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.kernels.arrays import is_traced


class Options(NamedTuple):
    exog: Any
    stationary: str
    bandwidth: Any
    backward: bool

    def last_rows(self, y: Array, needed: int, whole: bool) -> Array:
        """y in the forecast's direction, cut unless `whole` so that no length compiles again."""
        if len(y) < needed + 2 * whole:
            raise ValueError(
                f"This forecast needs at least {needed + 2 * whole} observations, but y has "
                f"{len(y)}."
            )
        size = len(y) if whole else needed
        start = 0 if self.backward else len(y) - size
        kept = y[start : start + size]
        if not is_traced(kept) and len(bad := np.argwhere(~np.isfinite(kept))):
            raise ValueError(
                f"y is {np.asarray(kept)[*bad[0]]} at position {start + bad[0, 0]}. Drop or fill "
                "that value."
            )
        return jnp.flip(kept, axis=0) if self.backward else kept
