"""What the search for a MARMA must know."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar._utils.arrays import Parameter
from jaxmar.estimation.mar.coordinates import LagsAndLeads
from jaxmar.estimation.mar.settings import Orders
from jaxmar.estimation.mar.specification import MARSpecification
from jaxmar.estimation.marma.likelihood import MARMACoordinates
from jaxmar.estimation.specification import Procedure, Searched
from jaxmar.noise import ScalarNoise


class MARMASettings(Searched):
    """Only the frame's orders are static; `mar.orders` and `moving_orders` may be lower."""

    family: ScalarNoise
    n_params: np.int32
    procedure: Procedure
    mar: MARSpecification
    """All but the moving averages and the start."""
    moving: LagsAndLeads
    moving_orders: Orders
    fixed: Parameter | None
    """A value for each coefficient of the frame's moving averages, NaN where none is given."""
    start: Parameter | None
    """Likewise for those, followed by the parameters of `mar`."""
    presample: str = eqx.field(static=True)

    def free(self, coordinates: MARMACoordinates, values: Parameter) -> Array:
        moving, rest = coordinates.split(jnp.asarray(values, coordinates.mar.units.spread.dtype))
        return jnp.concatenate([self.moving.from_coefs(-moving), coordinates.mar.free(rest)])
